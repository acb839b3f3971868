"""Commands leave a user's files alone, and never run another config than the one that was meant."""

from pathlib import Path

import pytest

import torch_mnlb

SHORT = "horizon=5", "runs=1", "logger=none"
SAMPLE = "data.path=shop/march.csv", "data.round=visit", "data.choice=bought"
FIT = "fit", *SAMPLE, "data.item=item", "data.item_effects=true"
COMMANDS = {
    "items.csv": ("sample", "visits=50"),
    "config.yaml": SHORT,
    "metrics.csv": SHORT,
    "agent.pt": FIT,
    "offers.csv": ("recommend", "checkpoint=model/agent.pt", "data.path=shop/items.csv"),
}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_replaces_its_own_output_and_no_other_file(cli, name):
    if name in ("agent.pt", "offers.csv"):
        cli("sample", "visits=300")
        cli(*FIT, "output_dir=model")
    for _ in range(2):
        cli(*COMMANDS[name], "output_dir=out")
    for path in Path("out", name), Path("out/error.txt"):
        path.write_text("mine")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    with pytest.raises(SystemExit, match=f"{name} exists"):
        cli(*COMMANDS[name], "output_dir=out")
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


@pytest.mark.parametrize("chosen", ["thompson", "bolder", "guarded"])
def test_a_config_with_a_built_in_name_is_refused_where_it_would_be_used(cli, chosen):
    Path("mine/agent").mkdir(parents=True)
    Path("mine/agent/thompson.yaml").write_text("_target_: torch_mnlb.agents.Uniform\n")
    Path("mine/agent/bolder.yaml").write_text("defaults: [thompson, _self_]\nradius: 2\n")
    with pytest.raises(SystemExit, match=r"thompson\.yaml has the name of a built-in"):
        cli("--config-dir", "mine", f"agent={chosen}", *SHORT)


@pytest.mark.parametrize(("env", "has_intercept"), [("paper", False), ("shop", True)])
def test_the_papers_environment_keeps_the_papers_model(cli, env, has_intercept):
    cli("agent=thompson", f"env={env}", *SHORT, "output_dir=out")
    assert (torch_mnlb.load("out/agent.pt").intercept is not None) == has_intercept
