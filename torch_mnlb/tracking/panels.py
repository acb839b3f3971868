"""A sweep's curves, with a panel for each setting and one scale for all."""

import math
import re
import textwrap
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_mnlb.tracking import plots
from torch_mnlb.tracking.files import Metrics, Summary

_COLOURS = [*(f"C{index}" for index in range(10)), "black", "gold", "navy", "lime"]
_STYLES = ("-", "--", ":", "-.")
_TIME_BINS = 30
_BANDS = {"sd": ", mean ± 2 SD", "se": ", mean ± 2 SE", "none": ""}


class SweepJob(NamedTuple):
    """`agent` and `setting` name the job by what differs from the others in its sweep."""

    agent: str
    setting: str
    summary: Summary
    metrics: Metrics


def regret_panels(jobs: Sequence[SweepJob], band: str, scale: str) -> Figure:
    def draw(axes: Axes, job: SweepJob, style: plots.Style) -> None:
        mean, spread = job.metrics["regret"], np.array(job.metrics["regret_std"])
        if band == "none":
            axes.plot(job.metrics["round"], mean, **style)
        else:
            shrink = math.sqrt(job.summary["runs"]) if band == "se" else 1
            plots.band(axes, mean, (spread / shrink).tolist(), **style)

    figure = _panels(jobs, draw, f"cumulative regret{_BANDS[band]}")
    finals = [job.summary["regret_mean"] for job in jobs if job.summary["regret_mean"] > 0] or [1]
    if scale == "log" or (scale == "auto" and max(finals) > 30 * min(finals)):
        figure.axes[0].set(yscale="log", ylim=(min(finals) / 4, max(finals) * 1.5))
    else:
        figure.axes[0].set_ylim(bottom=0)
    return figure


def time_panels(jobs: Sequence[SweepJob]) -> Figure:
    def draw(axes: Axes, job: SweepJob, style: plots.Style) -> None:
        bins = min(_TIME_BINS, len(job.metrics["round"]))
        table = np.column_stack([job.metrics["round"], job.metrics["seconds_per_round"]])
        rounds, seconds = np.array([np.median(part, 0) for part in np.array_split(table, bins)]).T
        axes.semilogy(rounds, 1000 * seconds, **style)

    return _panels(jobs, draw, "ms a round, all runs together")


def _panels(
    jobs: Sequence[SweepJob], draw: Callable[[Axes, SweepJob, plots.Style], None], label: str
) -> Figure:
    settings, styles = list(dict.fromkeys(job.setting for job in jobs)), _styles(jobs)
    columns = min(len(settings), 4)
    rows, legend_columns = math.ceil(len(settings) / columns), columns + 1
    height = 2.8 * rows + 0.3 + 0.22 * math.ceil(len(styles) / legend_columns)
    figure = Figure(figsize=(2.8 * columns + 2.4, height), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for unused in grid[len(settings) :]:
        unused.remove()
    panels, lines = dict(zip(settings, grid, strict=False)), {}
    for job in jobs:
        draw(panels[job.setting], job, styles[job.agent])
        lines[plots.plain(job.agent)] = panels[job.setting].lines[-1]
    for name, axes in panels.items():
        axes.set_title(textwrap.fill(plots.plain(name), 40), fontsize=10)
        axes.set_xlabel("round")
    figure.supylabel(label, fontsize=10)
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=legend_columns, frameon=False
    )
    return figure


def _styles(jobs: Sequence[SweepJob]) -> dict[str, plots.Style]:
    """An algorithm's variants share a colour, and differ in their dashes."""
    families: dict[str, list[str]] = {}
    for label, config in {job.agent: job.summary["agent"] for job in jobs}.items():
        settings = label.partition(" ")[2] if label.startswith(f"{config} ") else ""
        family = re.sub("_(tuned|paper|authors)$", "", config) + settings
        families.setdefault(family, []).append(label)
    return {
        label: {"color": colour, "linestyle": style}
        for labels, colour in zip(families.values(), cycle(_COLOURS))
        for label, style in zip(labels, cycle(_STYLES))
    }
