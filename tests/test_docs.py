"""Runs every code block of the README and the docs, page by page.

A block marked `output` holds lines that the one before must print. Other runs are made small.
"""

import contextlib
import re
import shlex
import sys
from itertools import pairwise
from pathlib import Path
from unittest.mock import Mock

import pytest

import torch_mnlb
from tests.support import ROOT, shell
from torch_mnlb import data, serving, simulation, training

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
OTHER_COMMANDS = ("fit", "evaluate", "recommend", "learn", "report", "sample", "dashboard")
NUMBER = re.compile(r"(?<![\w-])-?\d+\.?\d*(?:e-?\d+)?")
SMALLER = {
    "experiment=quick": ["agent=ofu_m2nl,ts_mnl_authors"],
    "env=shop": ["env.items=200"],
    "env=fashion_mnist": ["env.items=32", "env.candidates=8"],
    "hydra/launcher=joblib": ["hydra.launcher.n_jobs=1"],
    "hydra/launcher=submitit_local": ["agent=greedy"],
}


def shrunk(arguments):
    if arguments[0] in OTHER_COMMANDS or {"--help", "resume=true"} & set(arguments):
        return arguments
    smaller = [change for part in arguments for change in SMALLER.get(part, [])]
    return [*arguments, *smaller, "horizon=30", "runs=1", "logger=none"]


def assert_printed(expected, printed):
    def read(line):
        return NUMBER.sub("#", line).split(), [float(number) for number in NUMBER.findall(line)]

    lines = [read(line) for line in printed.splitlines()]
    for words, numbers in map(read, filter(None, expected.splitlines())):
        assert (words, pytest.approx(numbers, rel=0.03)) in lines, printed


def run_command(words, cli, monkeypatch, in_full):
    if words[0] == "make":  # for real, `make test` would run this test again
        assert ".venv/bin/" in shell("make", "--dry-run", *words[1:], cwd=ROOT)
    elif words[:2] == ["pip", "install"]:
        offline = "--dry-run", "--no-index", "--no-build-isolation"
        shell(sys.executable, "-m", *words, *offline, cwd=ROOT)
    elif words == ["export", "PYTHONPATH=."]:
        monkeypatch.syspath_prepend(Path.cwd())
    elif words[0] == "source":
        assert words[1:] == [".venv/bin/activate"]
    else:
        assert words[0] == "torch-mnlb"
        with (
            pytest.raises(SystemExit, match="0")
            if "--help" in words[2:]
            else contextlib.nullcontext()
        ):
            cli(*(words[1:] if in_full else shrunk(words[1:])))


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if BLOCKS.search(p.read_text())],
    ids=lambda p: str(p.relative_to(ROOT)),
)
def test_every_block_runs(page, cli, request, monkeypatch, capsys):
    text, namespace = page.read_text(), {}
    if "data.path=data/" in text:
        Path("data").mkdir()
        for source in request.getfixturevalue("real_data").iterdir():
            Path("data", source.name).symlink_to(source)
        Path("data/fashion-mnist").symlink_to(request.getfixturevalue("fashion_data"))
    if "torch-mnlb dashboard" in text:
        pytest.importorskip("wandb_workspaces")
        monkeypatch.setattr("wandb.login", Mock(return_value=True))
        monkeypatch.setattr("wandb_workspaces.workspaces.Workspace.save", Mock())
    for (language, code), (following, _) in pairwise([*BLOCKS.findall(text), ("", "")]):
        printed = capsys.readouterr().out
        if language == "output":
            assert_printed(code, printed)
        elif language == "python" and not re.match(r"# \S+\.py\n", code):
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "bash":
            for line in code.replace("\\\n", " ").splitlines():
                run_command(
                    shlex.split(line, comments=True), cli, monkeypatch, following == "output"
                )
        else:  # a file, named on its first line
            name, content = code.removeprefix("# ").split("\n", 1)
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(content)


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCKS.sub("", page.read_text())
        ):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_the_api_page_names_every_export():
    text = (ROOT / "docs/api.md").read_text()
    packages = [
        getattr(torch_mnlb, name)
        for name in ("agents", "encoders", "estimators", "exploration", "functional", "nn")
    ]
    names = [
        name
        for package in (torch_mnlb, data, serving, simulation, training, *packages)
        for name in package.__all__
    ]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
