import signal
import subprocess
import time
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir

import torch_mnlb
from tests.support import CAMERA_KEYS, COMMAND, assert_same_state, read_json
from torch_mnlb.cli.assembly import assemble
from torch_mnlb.cli.locations import config_dir
from torch_mnlb.cli.settings import resolved
from torch_mnlb.simulation import Simulation
from torch_mnlb.tracking.files import read_metrics

SMALL = "horizon=30", "runs=2", "logger=none"
OPTIONS = [
    f"{p.parent.name}={p.stem}"
    for group in ("agent", "env", "encoder")
    for p in sorted((config_dir() / group).iterdir())
    # `taste` is for fit. `image_hub` is slow, and the docs' test plays it.
    if p.stem not in ("taste", "image_hub")
]


def needs(option, request, tmp_path):
    """The further overrides that a config cannot do without."""
    name, fixture = option.split("=")[1], request.getfixturevalue
    if name == "existing_model":
        return ["env=shop"]
    if name == "choice_log":
        return [f"data.path={fixture('real_data')}/camera.csv", *CAMERA_KEYS]
    if name in ("fashion_mnist", "image", "pixels"):
        few = "env.items=32", "env.candidates=8"
        return ["env=fashion_mnist", f"data.path={fixture('fashion_data')}", *few]
    if name not in ("movielens", "text", "two_tower", "text_two_tower"):
        return {"mlp": ["agent=neural_linear"], "ranker": ["agent=fine_tuned"]}.get(name, [])
    films = [f"{n},Film {n},{'Drama' if n % 2 else 'Comedy|War'}" for n in range(12)]
    ratings = [f"{user},{n},{1 + n * user % 5}" for user in range(3) for n in range(12)]
    (tmp_path / "movies.csv").write_text("\n".join(["movieId,title,genres", *films]))
    (tmp_path / "ratings.csv").write_text("\n".join(["userId,movieId,rating", *ratings]))
    overrides = ["env=movielens", f"data.path={tmp_path}", "env.candidates=8"]
    key = "encoder" if name == "text" else "encoder.pretrained"
    overrides += (
        [f"{key}.model={fixture('text_model')}", f"{key}.projection=4"] if "text" in name else []
    )
    return overrides + (["agent=neural_linear"] if "tower" in name else [])


@pytest.mark.filterwarnings("ignore:with paper constants")
@pytest.mark.parametrize("option", OPTIONS)
def test_every_config_builds_and_plays(option, request, tmp_path):
    with initialize_config_dir(str(config_dir()), version_base="1.3"):
        config = compose("simulate", [*SMALL, *needs(option, request, tmp_path), option])
    environment, agent = assemble(resolved(config))
    summary = Simulation(agent, environment, 3).run().summary()
    assert 0 < summary["revenue"] <= summary["optimal_revenue"] + 1e-12


def test_a_run_writes_its_files_and_repeats_exactly(cli, capsys):
    for folder, seed in (("a", 0), ("b", 0), ("c", 1)):
        cli(*SMALL, "agent=thompson", f"seed={seed}", f"output_dir={folder}")
    written = {path.name for path in Path("a").glob("[!.]*")}
    assert written == {"summary.json", "metrics.csv", "regret.png", "agent.pt", "config.yaml"}
    first, again, other = (read_metrics(Path(folder, "metrics.csv"))["regret"] for folder in "abc")
    assert first == again != other
    assert first[-1] == pytest.approx(read_json("a/summary.json")["regret_mean"])
    assert "regret_mean" in capsys.readouterr().out


def test_paper_constants_say_that_warm_up_outlasts_the_horizon(cli, capsys):
    cli(*SMALL, "agent.constants=paper", "output_dir=out")
    assert "warm-up will outlast" in capsys.readouterr().err
    assert set(read_metrics(Path("out/metrics.csv"))["warm_up_share"]) == {1}


def test_the_camera_simulator(cli, real_data):
    path = f"data.path={real_data}/camera.csv"
    cli(
        "env=choice_log",
        path,
        *CAMERA_KEYS,
        "data.reward=price",
        "runs=2",
        "horizon=1500",
        "logger=none",
        "output_dir=out",
    )
    summary = read_json("out/summary.json")
    assert summary["log_likelihood"] == pytest.approx(-6503.7465, abs=1e-4)
    assert summary["regret_mean"] < summary["no_learning_regret"] / 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulat", "no command 'simulat'"),
        ("agent=best", "Could not find 'agent/best'"),
        ("horizn=3", "horizn"),
        ("horizon=0", "horizon must be at least 1"),
        ("runs=many", "runs must be an integer"),
        ("env.norm_bound=-1", "env.norm_bound must lie in"),
        ("agent.delta=nan", "delta must lie in"),
        ("device=abacus", "device must be"),
        ("encoder=mlp", "needs agent=neural_linear"),
        ("encoder=text", "reads texts"),
        ("env._target_=torch.nn.Identity", "must be a subclass of Environment"),
        ("env=choice_log", "needs data.path"),
        ("env=movielens", "grouplens.org"),
        ("env=fashion_mnist", "zalandoresearch"),
        ("env.dim=[", "cannot read .env.dim=\\[."),
        (
            "fit data.path=none.csv data.round=a data.choice=b data.features=[c]",
            "none.csv: no such",
        ),
        ("recommend", "Missing mandatory value"),
        ("report results=.", "no finished job"),
    ],
)
def test_a_mistake_gets_one_line(cli, capsys, arguments, message):
    with pytest.raises(SystemExit, match=message) as stopped:
        cli(*arguments.split())
    assert stopped.value.code.startswith("error: ")
    assert "\n" not in stopped.value.code
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_resumes_to_the_same_result(cli, stop):
    arguments = "agent=thompson", "horizon=400", "runs=2", "logger=none", "export=true"
    command = [COMMAND, *arguments, "checkpoint_seconds=0", "output_dir=stopped"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not Path("stopped/checkpoint.pt").exists():
            time.sleep(0.005)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    with pytest.raises(SystemExit, match="unfinished run; add resume=true"):
        cli(*arguments, "output_dir=stopped")
    cli(*arguments, "resume=true", "output_dir=stopped")
    cli(*arguments, "output_dir=whole")
    assert_same_state(torch_mnlb.load("stopped/agent.pt"), torch_mnlb.load("whole/agent.pt"))
    assert (
        read_json("stopped/summary.json")["regret_mean"]
        == read_json("whole/summary.json")["regret_mean"]
    )
    assert Path("stopped/rounds.csv").read_bytes() == Path("whole/rounds.csv").read_bytes()
    with pytest.raises(SystemExit, match="written with seed=0, not 1"):
        cli(*arguments, "resume=true", "seed=1", "output_dir=stopped")
