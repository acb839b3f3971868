"""CSV that is safe to open in a spreadsheet."""

from collections.abc import Mapping, Sequence

import pandas as pd
import torch
from torch import Tensor

from torch_mnlb._staging import PathLike, atomic
from torch_mnlb.data.tables.cells import TEXT, normalised

_FORMULA = r"(?:\s*[=+\-@]|[\t\r])"  # pandas 2.2 anchors only the first choice of a bare a|b
_NUMBER = r"[+-]?\d+(?:\.\d+)?"


def write_csv(path: PathLike, frame: pd.DataFrame) -> None:
    """Write atomically. Text that would run as a formula gets a leading apostrophe."""
    safe = frame.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else _defused(c))
    header = _defused(pd.Series(frame.columns)).tolist()
    with atomic(path) as temporary:
        # With this line end the csv module also quotes a lone carriage return inside a cell.
        safe.to_csv(temporary, index=False, header=header, lineterminator="\r\n")


def _defused(cells: "pd.Series[str]") -> "pd.Series[str]":
    texts = cells.astype(TEXT).fillna("")
    return texts.mask(texts.str.match(_FORMULA) & ~texts.str.fullmatch(_NUMBER), "'" + texts)


def write_rounds(
    path: PathLike, parts: Sequence[Mapping[str, Tensor]], names: Sequence[str]
) -> None:
    """A simulation's rounds as a long-format log, which `fit` reads."""
    columns = {key: torch.cat([part[key] for part in parts]).numpy() for key in parts[0]}
    features = pd.DataFrame(columns.pop("features"), columns=list(names))
    taken = set(map(normalised, names))
    fixed = {f"shown_{key}" if key in taken else key: values for key, values in columns.items()}
    write_csv(path, pd.concat([pd.DataFrame(fixed), features], axis=1))
