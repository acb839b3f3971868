"""A live recommender's history, as text and as one figure. It only reads the store."""

import math
import re
import time
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from torch_mnlb._files import write_text
from torch_mnlb._staging import together
from torch_mnlb.serving import Comparison, live_tests, monitoring
from torch_mnlb.serving.store import Store
from torch_mnlb.tracking import plots
from torch_mnlb.tracking.files import markdown_table
from torch_mnlb.tracking.fit_report import wrapped

_MOST_PERIODS, _MOST_WEIGHTS = 40, 8
# By title, each panel's figures and their labels. The dashboard has the same.
PANELS = {
    "Revenue a visit, so far": {"agent_revenue": "agent", "control_revenue": "control"},
    "Gain a visit, with its interval": {"gain": "", "gain_lower": "", "gain_upper": ""},
    "Purchase rate": {"predicted_purchase_rate": "predicted", "observed_purchase_rate": "observed"},
    "Share of purchases that came late": {"late_share": ""},
    "Share of values": {
        "unknown_share": "unknown",
        "clipped_share": "clipped",
        "no_reward_share": "no reward",
    },
    "Share of the catalogue shown lately": {"shown_share": ""},
    "The learner's lag, in seconds": {"lag_seconds": ""},
}


def write(address: str, name: str | None, folder: Path, formats: Sequence[str]) -> str:
    """Write `live.png` and `report.md`, and return the text."""
    plots.check_formats(formats)
    with (store := Store(address, name).existing()).reading() as connection:
        now, history = time.time(), monitoring.history_in(connection, store)
        latest = monitoring.snapshot(connection, store, now, monitoring.lag(connection, store, now))
        tests = live_tests.listed(connection, store)
        results = [monitoring.result_of(connection, store, test) for test in tests]
        alarm = monitoring.silence(store.counters(connection))
    figures = monitoring.since({}, latest)
    names = [name for panel in list(PANELS.values())[2:] for name in panel]
    names += ["offers_learned", "offers_failed", *_weights_among(list(figures))]
    others = [[_as_text(name), f"{round(figures[name], 4):,.10g}"] for name in names]
    used = [result for result in results[:-1] if sum(result.users.values())]
    lines = [
        *map(_section, [*used, results[-1]]),
        "## Figures",
        markdown_table(["figure", "value"], others),
    ]
    text = "\n\n".join(lines + ([wrapped("warning", alarm)] if alarm else []))
    figure = _figure(history or [latest])
    with together(folder, "report", "report.md") as staged:
        for kind in formats:
            plots.save(figure, staged / f"live.{kind}")
        write_text(staged / "report.md", text + "\n")
    return text


def _section(result: Comparison) -> str:
    test, rows = result.test, []
    for group, revenue in result.revenue.items():
        counts = f"{result.users[group]:,}", f"{result.visits[group]:,}"
        rates = f"{revenue:.4g}", f"{result.purchases[group]:.4g}"
        rows.append([group, *counts, *rates, f"{result.refunded[group]:,.2f}"])
    header = ["group", "users", "visits", "revenue a visit", "purchases a visit", "refunded"]
    began = time.strftime("%Y-%m-%d %H:%M", time.gmtime(test.started_at))
    title = f"## Test {test:d}, from {began} UTC ({test.reason})"
    return "\n\n".join([title, markdown_table(header, rows), str(result)])


def _as_text(name: str) -> str:
    """A column's name must not become a link, an image or HTML."""
    return re.sub(r"[\\`*<>\[\]&~$]|\b_|_\b|:(?=//)", r"\\\g<0>", name)


def _figure(history: Sequence[monitoring.Figures]) -> Figure:
    places = np.unique(np.linspace(len(history) - 1, 0, _MOST_PERIODS).round().astype(int))
    periods = pairwise([monitoring.Figures(), *(history[place] for place in places)])
    table = pd.DataFrame([monitoring.since(*period) for period in periods])
    table["test"] = table.get("test", math.nan)  # A store of schema 1 had no tests.
    table.index = pd.DatetimeIndex(pd.to_datetime(table["time"], unit="s"))
    weights = _weights_among(list(history[-1]))
    title = "Weights" if len(weights) <= _MOST_WEIGHTS else f"The first {_MOST_WEIGHTS} weights"
    named = {name: plots.plain(name.removeprefix("weight/")) for name in weights[:_MOST_WEIGHTS]}
    figure = Figure(figsize=(11, 11), layout="constrained")
    grid = figure.subplots(4, 2, sharex=True).ravel()
    for axes, (name, lines) in zip(grid, (PANELS | {title: named}).items(), strict=True):
        _draw(axes, table, lines)
        axes.set_title(name, loc="left", fontsize=11)
    grid[-1].xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    grid[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))
    figure.supxlabel("time (UTC)", fontsize=10)
    return figure


def _draw(axes: Axes, table: pd.DataFrame, lines: dict[str, str]) -> None:
    if "gain" in lines:
        axes.axhline(0, color="grey", linestyle=":")
        for test, part in table.groupby(table["test"].fillna(0)):
            label = f"test {test:.0f}" if test else "earlier"
            if part["gain"].notna().any():
                (line,) = axes.plot(part.index, part["gain"], marker=".", label=label)
                ends = part["gain_lower"], part["gain_upper"]
                axes.fill_between(part.index, *ends, alpha=0.2, color=line.get_color())
                axes.legend(frameon=False, fontsize="small", ncols=2)
        return
    drawn = [axes.plot(table.index, table[name], marker=".")[0] for name in lines]
    if any(lines.values()):
        axes.legend(drawn, lines.values(), frameon=False, fontsize="small")
    if any(name.endswith(("_share", "_rate")) and "/" not in name for name in lines):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_ylim(0, max(axes.get_ylim()[1], 0.01))


def _weights_among(names: Sequence[str]) -> list[str]:
    return [name for name in names if name.startswith("weight/")]
