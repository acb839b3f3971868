"""`torch-mnlb fit`."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torch_mnlb import data, load
from torch_mnlb._files import write_json
from torch_mnlb.cli.assembly import import_modules, target
from torch_mnlb.cli.settings import given, resolved
from torch_mnlb.tracking.files import markdown_table

_FIXED_BY_THE_AGENT = ("categorical", "reference", "outside_option")


def run(composed: DictConfig, folder: Path) -> None:
    config = resolved(composed)
    import_modules(config)
    columns = given(config["data"])
    columns.pop("reward", None)  # choices do not depend on it
    if "path" not in columns:
        raise ValueError("data.path must name the log to fit")
    path = str(columns.pop("path"))
    if config["checkpoint"] is not None:
        columns = {key: value for key, value in columns.items() if key not in _FIXED_BY_THE_AGENT}
        result = data.fold(load(str(config["checkpoint"])), path, **columns)
    else:
        settings = {
            k: v for k, v in given(config["agent"]).items() if v != "auto" and k != "_target_"
        }
        # A key that is left out gets the same message as in Python.
        keywords: dict[str, Any] = dict.fromkeys(("round", "choice", "features"))
        keywords |= columns | given(config, "ridge", "capacity")
        result = data.fit(path, agent=target(config["agent"]), settings=settings, **keywords)
    result.agent.save(folder / "agent.pt")
    table = result.coefficients
    figures = {"log_likelihood": result.log_likelihood, "rounds": result.rounds}
    write_json(folder / "fit.json", "fit", figures | {"coefficients": table.to_dict("index")})
    rows = [[name, f"{value:.7g}", f"{error:.7g}"] for name, value, error in table.itertuples()]
    print(markdown_table(["feature", "estimate", "std. error"], rows))
    print(f"log-likelihood {result.log_likelihood:.4f} over {result.rounds} rounds\nwrote {folder}")
