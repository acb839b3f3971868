"""Layers, import weight, and the package as users install it."""

import ast
import graphlib
import os
import re
import shutil
import sys
from collections import Counter, defaultdict

import pytest

from tests.support import ROOT, read_json, shell

LAYERS = [
    *("cli", "tracking", "simulation", "serving", "data", "distributed", "agents", "core"),
    *("migrations", "exploration", "training", "offers", "encoders", "estimators", "nn"),
    *("functional", "kernels", "model"),
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down_and_only_the_commands_know_hydra():
    package = ROOT / "torch_mnlb"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = path.relative_to(package).parts[0].removesuffix(".py")
        allowed = [] if own.startswith("_") else LAYERS[LAYERS.index(own) :]
        for top, *rest in imports(path):
            assert top not in ("hydra", "omegaconf") or own == "cli", path
            assert top != "numba" or own == "kernels", path
            if top == "torch_mnlb" and own != "cli":
                assert rest[0].startswith("_") or rest[0] in allowed, (path, rest)


def sources():
    paths = sorted((ROOT / "torch_mnlb").rglob("*.py"))
    return {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in paths}


def test_no_modules_import_each_other():
    modules = sources()
    graph = {
        name: {".".join(parts[:end]) for parts in imports(path) for end in (-1, None)} & {*modules}
        for name, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_few_files_use_the_kernels_and_only_through_their_door():
    inside = {path.stem for path in (ROOT / "torch_mnlb/kernels").glob("*.py")} - {"groups"}
    users = set()
    for name, path in sources().items():
        for parts in imports(path) if ".kernels." not in name else ():
            if parts[:2] == ["torch_mnlb", "kernels"]:
                users.add(name)
                assert not inside.intersection(parts[2:]), name
    assert 0 < len(users) <= 15


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text()) for path in sources().values()]
    names = Counter(node.name for tree in trees for node in tree.body if type(node) is ast.ClassDef)
    assert [name for name, count in names.items() if count > 1] == []


def test_no_package_reaches_into_anothers_private_members():
    trees = [(name.split(".")[1], ast.parse(path.read_text())) for name, path in sources().items()]
    owners, used = defaultdict(set), set()
    for package, node in ((package, node) for package, tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef):
            owners[node.name].add(package)
        elif isinstance(node, ast.AnnAssign):
            owners[ast.unparse(node.target)].add(package)
        elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            if isinstance(node.ctx, ast.Store):
                owners[node.attr].add(package)
            elif ast.unparse(node.value) not in ("self", "cls", "super()"):
                used.add((package, node.attr))
    others = {(package, name) for package, name in used if package not in owners[name]}
    # What is left belongs to named tuples, Python and torch.
    theirs = {"_replace", "_asdict", "_make", "_fields", "_schema", "_buffers", "_modules"}
    assert {name for _, name in others} <= theirs | {
        "_is_any_autocast_enabled",
        "_are_functorch_transforms_active",
        "_get_dispatch_mode",
        "_get_tracing_state",
        "_getframe",
        "_forward_hooks",
        "_forward_pre_hooks",
    }


def test_import_and_help_load_nothing_heavier_than_torch():
    script = "import sys; from torch_mnlb.cli.main import main; main(); print(*sys.modules)"
    words = set(shell(sys.executable, "-c", script, "--help").split())
    assert {"simulate", "fit", "recommend", "report"} <= words
    assert not words & {
        "lightning",
        "wandb",
        "hydra",
        "pandas",
        "numba",
        "matplotlib",
        "transformers",
    }


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_with_a_users_config_dir(tmp_path, source):
    copy, site = tmp_path / "copy", tmp_path / "site"
    for name in ("torch_mnlb", "conf"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        shell(sys.executable, "-m", "hatchling", "build", "-t", "wheel", cwd=copy)
        requirement = next(copy.glob("dist/*.whl"))
    else:
        author = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for step in (["init"], ["add", "."], [*author, "commit", "-m", "test"]):
            shell("git", *step, cwd=copy)
        requirement = f"git+{copy.as_uri()}"
    offline = "--no-deps", "--no-index", "--no-build-isolation"
    shell(sys.executable, "-m", "pip", "install", *offline, "--target", site, requirement)
    (tmp_path / "mine/agent").mkdir(parents=True)
    (tmp_path / "mine/agent/bold.yaml").write_text("defaults: [online_ucb, _self_]\nradius: 7\n")
    # This file exists only in the installed copy, so using it shows which copy ran.
    shutil.copy(
        site / "torch_mnlb/conf/env/paper.yaml", site / "torch_mnlb/conf/env/installed.yaml"
    )
    arguments = "agent=bold", "env=installed", "horizon=5", "logger=none", "output_dir=out"
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    elsewhere["env"]["TORCH_MNLB_KERNELS"] = "0"  # a new copy would compile them all again
    assert (site / "torch_mnlb/kernels/entry_points.py").exists()
    shell(site / "bin/torch-mnlb", "--config-dir", "mine", *arguments, **elsewhere)
    assert read_json(tmp_path / "out/summary.json")["agent_settings"]["radius"] == 7
