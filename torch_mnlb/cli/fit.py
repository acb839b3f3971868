"""`torch-mnlb fit`."""

from collections.abc import Sequence
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torch_mnlb import _checks as checks, data, load
from torch_mnlb._files import section, write_json
from torch_mnlb._staging import together
from torch_mnlb.agents import LinearAgent
from torch_mnlb.cli.assembly import import_modules, target
from torch_mnlb.cli.help import FIXED_BY_THE_AGENT, FIXED_WHEN_FOLDING
from torch_mnlb.cli.settings import Config, given, resolved
from torch_mnlb.cli.unused import typed_keys, warn_unused
from torch_mnlb.data.tables.writing import write_csv
from torch_mnlb.encoders import Taste
from torch_mnlb.tracking import fit_report


def run(composed: DictConfig, folder: Path) -> None:
    config = resolved(composed)
    import_modules(config)
    if config["checkpoint"] is None:
        result = _fit(config)
    else:
        why = "a saved agent keeps its own settings when it folds in a log"
        warn_unused(["capacity", "ridge", "holdout", "agent", "encoder"], why)
        path, keys = log_keys(config, FIXED_WHEN_FOLDING)
        result = data.fold(load(str(config["checkpoint"])), path, **keys)
    with together(folder, "fit", "fit.json", outdated=["item_effects.csv"]) as staged:
        result.agent.save(staged / "agent.pt")
        write_json(staged / "fit.json", "fit", fit_report.figures(result))
        fit_report.plot(result, staged)
        if result.item_effects is not None:
            write_csv(staged / "item_effects.csv", result.item_effects.reset_index(names="item"))
    print(fit_report.text(result))
    print(f"wrote {folder}")


def log_keys(config: Config, settled: Sequence[str] = FIXED_BY_THE_AGENT) -> tuple[str, Config]:
    keys = given(section(config, "data"))
    if "path" not in keys:
        raise ValueError("data.path must name the log")
    warn_unused([f"data.{key}" for key in settled], "the saved agent has settled it")
    keys = {key: value for key, value in keys.items() if key not in settled}
    return str(keys.pop("path")), keys


def _fit(config: Config) -> data.Fit:
    path, keys = log_keys(config, settled=())
    settings = {
        k: v for k, v in given(section(config, "agent")).items() if v != "auto" and k != "_target_"
    }
    kind: type[LinearAgent] | None = target(section(config, "agent"))
    typed = typed_keys()
    if settings.pop("intercept", False):
        keys["intercept"] = True
    picked = "agent" in typed or HydraConfig.get().runtime.choices["agent"] != "online_ucb"
    if not picked:
        kind, settings = None, {k: v for k, v in settings.items() if f"agent.{k}" in typed}
    taste = None
    if encoder := section(config, "encoder"):
        if target(encoder) is not Taste:
            raise ValueError("fit takes encoder=taste only; for a column of text, set data.text")
        taste = {k: value for k, value in encoder.items() if k != "_target_" and value != "auto"}
    others = given(config, "ridge", "capacity", "holdout")
    return checks.passed_on(
        data.fit, path, agent=kind, settings=settings, encoder=taste, **keys, **others
    )
