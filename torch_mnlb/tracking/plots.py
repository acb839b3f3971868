"""Figures. They use no pyplot state, so they work without a screen and in any thread."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict, Unpack

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_mnlb import _checks as checks
from torch_mnlb._staging import atomic
from torch_mnlb.tracking.files import Metrics


class Style(TypedDict, total=False):
    label: str
    color: str
    linestyle: str


def band(
    axes: Axes,
    mean: Sequence[float],
    spread: Sequence[float],
    opacity: float = 0.15,
    **style: Unpack[Style],
) -> None:
    """A curve over rounds, within two standard deviations."""
    rounds, middle, width = np.arange(1, len(mean) + 1), np.array(mean), 2 * np.array(spread)
    (line,) = axes.plot(rounds, middle, **style)
    low = (middle - width).clip(min=0)
    colour = line.get_color()
    axes.fill_between(rounds, low, middle + width, color=colour, alpha=opacity, linewidth=0)


def plain(text: str) -> str:
    """Users' names must not be read as TeX."""
    return text.replace("$", r"\$")


def save(figure: Figure, path: Path) -> None:
    # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
    with atomic(path) as temporary, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(temporary, dpi=110)


def check_formats(formats: Sequence[str]) -> None:
    for kind in formats:
        checks.one_of("format", kind, ("png", "pdf", "svg"))


def plot_regret(path: Path, metrics: Metrics, agent: str, title: str) -> None:
    figure = Figure(figsize=(6.4, 4))
    axes = figure.add_axes((0.12, 0.13, 0.84, 0.78))
    band(axes, metrics["regret"], metrics["regret_std"], label=plain(agent))
    control = metrics["no_learning_regret"], metrics["no_learning_regret_std"]
    band(axes, *control, label="no learning", color="grey", linestyle="--")
    axes.set(xlabel="round", ylabel="cumulative regret, mean ± 2 SD", title=plain(title))
    axes.legend(loc="upper left")
    save(figure, path)
