from unittest.mock import Mock

import pytest
import wandb
import yaml

from tests.support import ROOT, read_json, wandb_records
from torch_mnlb import agents, serving
from torch_mnlb.serving import monitoring
from torch_mnlb.tracking.dashboard import workspace
from torch_mnlb.tracking.wandb_logger import WandbLogger


def history(folder):
    return [
        record["history"]["item"] for record in wandb_records(folder) if record["type"] == "history"
    ]


def test_an_offline_run_reads_back_and_every_panel_names_a_logged_metric(cli, tmp_path):
    small = "horizon=60", "runs=2"
    cli(*small, "output_dir=default")
    cli(*small, "output_dir=guarded", "agent=guarded")
    cli(*small, "output_dir=shop", "env=shop", "agent=adaptive", "feedback.batch=1")
    cli(*small, "output_dir=neural", "agent=neural_linear", "agent.trainer.max_steps=2")
    rows = history("default")
    assert [row["round"] for row in rows] == [25, 50, 60]
    assert rows[-1]["regret"] == pytest.approx(read_json("default/summary.json")["regret_mean"])
    assert "OFUMNLPlusPlus" in str(wandb_records("default"))
    logged = {*rows[-1], *history("guarded")[-1], *history("neural")[-1], *history("shop")[-1]}
    pytest.importorskip("wandb_workspaces")
    view = workspace("team", "project")
    view._to_model()
    *of_runs, live = (
        {name for panel in part.panels for name in (panel.x, *panel.y)} for part in view.sections
    )
    assert {"regret", "refit_loss"} <= set().union(*of_runs) <= logged
    store = serving.Recommender("sqlite://", agents.Greedy(1, 1), features="x").store
    with store.reading() as connection:
        figures = monitoring.since({}, monitoring.snapshot(connection, store, 0, 0))
    assert live - {"_timestamp"} <= {*figures}


@pytest.mark.parametrize(("logged_in", "mode"), [(True, "online"), (False, "offline")])
def test_online_only_when_logged_in_and_never_a_prompt(monkeypatch, tmp_path, logged_in, mode):
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setattr(wandb, "login", Mock(return_value=logged_in))
    monkeypatch.setattr(wandb, "init", Mock())
    WandbLogger().start(tmp_path, "name", {}, None)
    assert wandb.login.call_args.kwargs["prompt"] is False
    assert wandb.init.call_args.kwargs["mode"] == mode


@pytest.mark.parametrize("failing", ["init", "log", "finish"])
def test_a_logging_failure_does_not_cost_the_run(cli, monkeypatch, capsys, failing):
    init = Mock()
    (init if failing == "init" else getattr(init.return_value, failing)).side_effect = OSError(
        "down"
    )
    monkeypatch.setattr(wandb, "init", init)
    cli("horizon=60", "runs=2", "output_dir=out")
    assert capsys.readouterr().err.count("warning: W&B failed") == 1
    assert read_json("out/summary.json")["horizon"] == 60


def test_publishing_needs_a_login_and_then_saves_the_view(cli, monkeypatch):
    pytest.importorskip("wandb_workspaces")
    save = Mock()
    monkeypatch.setattr("wandb_workspaces.workspaces.Workspace.save", save)
    monkeypatch.setattr(wandb, "login", Mock(side_effect=[False, True]))
    with pytest.raises(SystemExit, match="wandb login"):
        cli("dashboard", "entity=team")
    cli("dashboard", "entity=team")
    save.assert_called_once()


def test_the_example_sweep_runs_as_wandb_agent_starts_it(cli, monkeypatch):
    sweep = yaml.safe_load((ROOT / "examples/sweep.yaml").read_text())
    fixed = [word for word in sweep["command"] if not word.startswith("$")]
    picked = [f"--{key}={axis['values'][-1]}" for key, axis in sweep["parameters"].items()]
    monkeypatch.setenv("WANDB_PROJECT", "mine")
    monkeypatch.setenv("WANDB_RUN_GROUP", "tuesday")
    cli(*fixed, *picked, "horizon=30", "runs=2", "output_dir=out")
    settings, records = read_json("out/summary.json")["agent_settings"], wandb_records("out")
    assert (sweep["program"], settings["radius"], settings["intercept"]) == ("torch-mnlb", 1, True)
    run = next(record["run"] for record in records if record["type"] == "run")
    assert (run["project"], run["run_group"]) == ("mine", "tuesday")
    assert sweep["metric"]["name"] in str([r for r in records if r["type"] == "summary"])
