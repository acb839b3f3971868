import math
import os
import subprocess
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir

from tests.support import COMMAND, read_json, wandb_records
from torch_mnlb.cli.locations import config_dir
from torch_mnlb.tracking.panels import regret_panels
from torch_mnlb.tracking.report import read_jobs

LAUNCHERS = {
    "basic": [],
    "joblib": ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"],
    "submitit": ["hydra/launcher=submitit_local"],
}


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_failed_job_loses_no_other_and_each_is_its_own_run(cli, capsys, launcher):
    sweep = "-m", "env.dim=2,0,3", "horizon=30", "runs=2", "output_dir=sweep", *LAUNCHERS[launcher]
    quick = os.environ | {"TORCH_MNLB_KERNELS": "0"}  # spares each process the import of Numba
    done = subprocess.run([COMMAND, *sweep], capture_output=True, text=True, timeout=250, env=quick)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1] == "error: job 1 failed: env.dim must be at least 1, got 0"
    runs = [
        next(r["run"] for r in wandb_records(f"sweep/{job}") if r["type"] == "run") for job in "02"
    ]
    assert runs[0]["run_id"] != runs[1]["run_id"]
    assert runs[0]["run_group"] == runs[1]["run_group"]
    cli("report", "results=sweep", "output_dir=report")
    table = capsys.readouterr().out
    assert f"{read_json('sweep/2/summary.json')['regret_mean']:.2f} ±" in table
    assert "paper dim=3" in table
    assert "Unfinished, and left out: 1" in table
    assert len(list(Path("report").glob("*.png"))) == 2


@pytest.mark.parametrize(
    ("experiment", "jobs"), [("paper", 160), ("quick", 6), ("exploration", 28)]
)
def test_presets_name_configs_that_exist(experiment, jobs):
    with initialize_config_dir(str(config_dir()), version_base="1.3"):
        hydra = compose("simulate", [f"experiment={experiment}"], return_hydra_config=True).hydra
    axes = {key: str(values).split(",") for key, values in hydra.sweeper.params.items()}
    assert hydra.mode.name == "MULTIRUN"
    assert math.prod(map(len, axes.values())) == jobs
    for group in {"agent", "env"} & set(axes):
        assert all((config_dir() / group / f"{name}.yaml").exists() for name in axes[group])


def test_a_report_shows_the_agents_that_are_picked_on_one_scale(cli):
    sweep = "agent=greedy,uniform,no_learning", "env.norm_bound=1,5", "horizon=30", "runs=2"
    cli("-m", *sweep, "logger=none", "output_dir=sweep")
    looks = "agents=[uniform,greedy]", "labels={greedy:Ours (v2) | fast}", "band=se", "scale=log"
    cli("report", "results=sweep", *looks, "format=[pdf,svg]", "output_dir=report")
    names = [
        line.split(" | ")[1].strip()
        for line in Path("report/report.md").read_text().splitlines()[2:]
    ]
    assert names == ["uniform", r"Ours (v2) \| fast"] * 2
    assert Path("report/regret_by_setting.pdf").read_bytes().startswith(b"%PDF")
    assert "Ours (v2) | fast" in Path("report/time_per_round.svg").read_text()
    first, second = regret_panels(read_jobs(Path("sweep"))[0], "none", "linear").axes
    assert (first.get_ylim(), len(first.collections)) == (second.get_ylim(), 0)
    with pytest.raises(SystemExit, match="no agent 'gredy'; it has greedy"):
        cli("report", "results=sweep", "agents=[gredy]")
