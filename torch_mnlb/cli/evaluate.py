"""`torch-mnlb evaluate`."""

from pathlib import Path

from omegaconf import DictConfig

from torch_mnlb import _checks as checks, data, load
from torch_mnlb._files import section, write_json
from torch_mnlb._staging import together
from torch_mnlb.cli.assembly import build, import_modules
from torch_mnlb.cli.fit import log_keys
from torch_mnlb.cli.settings import flattened, resolved
from torch_mnlb.tracking import evaluation_report
from torch_mnlb.tracking.wandb_logger import WandbLogger


def run(composed: DictConfig, folder: Path) -> None:
    config = resolved(composed)
    import_modules(config)
    logger, (path, keys) = build(WandbLogger, section(config, "logger")), log_keys(config)
    agent = load(str(config["checkpoint"]))
    result = checks.passed_on(data.evaluate, agent, path, capacity=config["capacity"], **keys)
    figures = result.figures()
    with together(folder, "evaluate", "evaluation.json") as staged:
        write_json(staged / "evaluation.json", "evaluation", figures)
        evaluation_report.plot(result, staged / "evaluation.png")
    logger.start(folder, f"evaluate on {Path(path).name}", config, None)
    logger.finish({k: v for k, v in flattened(figures).items() if isinstance(v, int | float | str)})
    print(evaluation_report.text(result))
    print(f"wrote {folder}")
