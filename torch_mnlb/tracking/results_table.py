"""A sweep's results as one table, in Markdown, CSV and LaTeX."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torch_mnlb._host import warn
from torch_mnlb.tracking.files import Summary, markdown_table
from torch_mnlb.tracking.panels import SweepJob

_IN_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_IN_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "±": r"$\pm$", "²": "$^2$", "−": "$-$"}


def table_of(jobs: Sequence[SweepJob], baselines: Mapping[str, SweepJob] | None) -> pd.DataFrame:
    """`baselines` has, by setting, the job that differences are from."""
    rows = []
    for job in jobs:
        row = {"setting": job.setting, "agent": job.agent, "regret": job.summary["regret_mean"]}
        row["regret_se"] = job.summary["regret_standard_error"]
        if baselines is not None:
            row["difference"], row["difference_se"] = _difference(job, baselines.get(job.setting))
        row["final_slope"] = job.summary["final_slope"]
        rows.append(row | {"ms_a_round": 1000 * job.summary["seconds_per_round"]})
    return pd.DataFrame(rows)


def _difference(job: SweepJob, baseline: SweepJob | None) -> tuple[float, float]:
    """Run by run, since in one setting the agents' runs meet the same customers."""
    if baseline is None or baseline.summary is job.summary:
        return np.nan, np.nan
    own, theirs = job.summary, baseline.summary
    if "regrets" not in own or "regrets" not in theirs or not {*own["seeds"]} & {*theirs["seeds"]}:
        warn("two jobs share no seed, or kept no regret for each run, so their error is unpaired")
        error = np.hypot(own["regret_standard_error"], theirs["regret_standard_error"])
        return own["regret_mean"] - theirs["regret_mean"], error
    differences = (_by_run(own) - _by_run(theirs)).dropna()
    return float(differences.mean()), float(differences.std() / len(differences) ** 0.5)


def _by_run(summary: Summary) -> "pd.Series[float]":
    seeds = summary["seeds"]
    runs = pd.MultiIndex.from_product([seeds, range(summary["runs"] // len(seeds))])
    return pd.Series(summary["regrets"], runs)


def as_markdown(table: pd.DataFrame, baseline: str | None) -> str:
    header, *rows = _cells(table, baseline)
    return markdown_table(header, rows)


def as_latex(table: pd.DataFrame, baseline: str | None) -> str:
    """A `tabular`, for the package booktabs."""
    titles, *body = _cells(table, baseline)
    cells = [[*map(_escaped, titles)]]
    cells += [[*map(_escaped, row[:2]), *map(_as_maths, row[2:])] for row in body]
    header, *rows = (" & ".join(row) + r" \\" for row in cells)
    start = rf"\begin{{tabular}}{{ll{'r' * (len(titles) - 2)}}}"
    lines = start, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"
    return "\n".join(lines)


def _cells(table: pd.DataFrame, baseline: str | None) -> list[list[str]]:
    compared = [] if baseline is None else [f"minus {baseline}, paired"]
    cells = [["setting", "agent", "regret ± s.e.", *compared, "final slope", "ms a round"]]
    for row in table.to_dict("records"):
        texts = [row["setting"], row["agent"], f"{row['regret']:.2f} ± {row['regret_se']:.2f}"]
        if compared:
            difference = f"{row['difference']:+.2f} ± {row['difference_se']:.2f}"
            texts.append("" if np.isnan(row["difference"]) else difference.removesuffix(" ± nan"))
        cells.append([*texts, f"{row['final_slope']:.2e}", f"{row['ms_a_round']:.2f}"])
    return cells


def _as_maths(number: str) -> str:
    """Outside maths mode a minus would be set as a hyphen."""
    power = re.sub(r"e([+-]\d+)", lambda found: rf" \times 10^{{{int(found[1])}}}", number)
    return "$" + power.replace("±", r"\pm") + "$" if number else ""


def _escaped(text: str) -> str:
    return re.sub(r"[\\~^<>|±²−&%$#_{}]", lambda m: _IN_LATEX.get(m[0], "\\" + m[0]), text)
