"""`torch-mnlb simulate`."""

import contextlib
import hashlib
from pathlib import Path

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from torch_mnlb import _checks as checks
from torch_mnlb._files import section, write_json, write_text
from torch_mnlb._staging import foreign_files, refuse_to_replace, together
from torch_mnlb.cli.assembly import assemble, build, import_modules
from torch_mnlb.cli.settings import Config, flattened, in_sweep, resolved
from torch_mnlb.cli.unused import warn_unused
from torch_mnlb.data.columns.schema import Schema
from torch_mnlb.data.description import Description
from torch_mnlb.data.tables.writing import write_rounds
from torch_mnlb.migrations import upgrade_config
from torch_mnlb.simulation import Simulation
from torch_mnlb.simulation.checkpoints import Checkpoints
from torch_mnlb.tracking.files import markdown_table, write_metrics
from torch_mnlb.tracking.plots import plot_regret
from torch_mnlb.tracking.wandb_logger import WandbLogger

# What decides a run's result, apart from the agent.
_SCENARIO = ("env", "horizon", "runs", "seed", "feedback")
_RESULTS = ["summary.json", "metrics.csv", "regret.png", "agent.pt"]
_WRITER = "simulate", "summary.json"
_LEARNER = ("agent", "encoder", "warm_start")


def run(composed: DictConfig, folder: Path) -> None:
    config, choices = resolved(composed), HydraConfig.get().runtime.choices
    import_modules(config)
    torch.set_num_threads(checks.integer("threads", config["threads"]))
    logger = build(WandbLogger, section(config, "logger"))
    seconds = checks.positive("checkpoint_seconds", config["checkpoint_seconds"], or_zero=True)
    _warn_of_unused_keys(composed, config)
    if config["resume"] and (folder / "config.yaml").exists():
        upgrade_config(config, resolved(OmegaConf.load(folder / "config.yaml")))
    decisive = flattened({key: config[key] for key in (*_SCENARIO, *_LEARNER, "export")})
    checkpoints = Checkpoints(folder / "checkpoint.pt", seconds, decisive)
    if _is_done(config, checkpoints, folder):
        print(f"{folder} is finished already")
        return
    environment, agent = assemble(config)
    horizon, feedback = config["horizon"], section(config, "feedback")
    simulation = checks.passed_on(
        Simulation, agent, environment, horizon, record=config["export"], **feedback
    )
    if checkpoints.path.exists():
        checkpoints.restore(simulation)
    results = [*_RESULTS, "rounds.csv"] if simulation.record else _RESULTS
    # A file that is in the way should stop the run now, and not at its end.
    refuse_to_replace(foreign_files(folder, *_WRITER, results), folder, "simulate")
    if not simulation.round:  # A resumed run keeps the config that it was started with.
        with together(folder, *_WRITER, outdated=results) as staged:
            write_text(staged / "config.yaml", OmegaConf.to_yaml(config))
    name = choices["agent"] if config["warm_start"] is None else f"warm {type(agent).__name__}"
    runs = f"{environment.runs} run{'s' * (environment.runs > 1)}"
    summary = None
    logger.start(folder, f"{name} on {choices['env']}", config, _sweep_name())
    try:
        _play(simulation, checkpoints, logger)
        figures = simulation.summary() | environment.facts
        about = {
            "agent": name,
            "env": choices["env"],
            "horizon": simulation.horizon,
            "runs": environment.runs,
            "regrets": simulation.totals["regret"].tolist(),
            "agent_settings": flattened({key: config[key] for key in _LEARNER}, short=True),
            "env_settings": flattened({key: config[key] for key in _SCENARIO}, short=True),
        }
        with together(folder, *_WRITER) as staged:
            _write_files(simulation, staged, name, f"{choices['env']}, {runs}")
            write_json(staged / "summary.json", "summary", figures | about)
        summary = figures
    finally:
        logger.finish(summary)
    checkpoints.path.unlink(missing_ok=True)
    print(f"{name} on {choices['env']}: {simulation.horizon} rounds, {runs}")
    rows = [[k, f"{v:.8g}" if k in environment.facts else f"{v:.4g}"] for k, v in figures.items()]
    print(markdown_table(["figure", "value"], rows))
    print(f"wrote {folder}")


def _warn_of_unused_keys(composed: DictConfig, config: Config) -> None:
    if "${data" not in OmegaConf.to_yaml(composed):
        warn_unused(["data"], "this environment reads no data")
    if config["warm_start"] is not None:
        warn_unused(["agent"], "the agent in warm_start plays, with its own settings")


def _is_done(config: Config, checkpoints: Checkpoints, folder: Path) -> bool:
    if checkpoints.path.exists() and not config["resume"]:
        raise ValueError(f"{checkpoints.path} is an unfinished run; add resume=true, or delete it")
    if not config["resume"] or checkpoints.path.exists() or not (folder / "summary.json").exists():
        return False
    stored = flattened(resolved(OmegaConf.load(folder / "config.yaml")))
    checkpoints.check({key: stored[key] for key in checkpoints.settings if key in stored}, folder)
    return True


def _sweep_name() -> str | None:
    if not in_sweep():
        return None
    sweep = Path(HydraConfig.get().sweep.dir).resolve()
    return f"{sweep.name}-{hashlib.sha256(bytes(sweep)).hexdigest()[:6]}"


def _play(simulation: Simulation, checkpoints: Checkpoints, logger: WandbLogger) -> None:
    logged = 0
    progress = tqdm(total=simulation.horizon, initial=simulation.round, unit="round", leave=False)
    with progress, contextlib.closing(checkpoints.blocks(simulation)) as blocks:
        for _ in blocks:
            progress.update(simulation.round - progress.n)
            while logged < simulation.round:
                step = min(logged + logger.every, simulation.horizon)
                if step > simulation.round:
                    break
                logger.log(step, simulation.window(logged, step))
                logged = step


def _write_files(simulation: Simulation, folder: Path, name: str, title: str) -> None:
    agent, environment = simulation.agent, simulation.environment
    if Description.of(agent).schema is None:  # With the features' names, it can read tables.
        numbers = Schema.numeric(environment.feature_names)
        Description(getattr(environment, "schema", numbers)).write_to(agent)
    metrics = {key: values.tolist() for key, values in simulation.metrics.items()}
    write_metrics(folder / "metrics.csv", metrics)
    plot_regret(folder / "regret.png", metrics, name, title)
    if simulation.record:
        write_rounds(folder / "rounds.csv", simulation.recorded, environment.feature_names)
    agent.save(folder / "agent.pt")
