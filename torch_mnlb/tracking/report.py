"""A sweep's folder as a table and the paper's two figures."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from torch_mnlb import _checks as checks
from torch_mnlb._files import write_text
from torch_mnlb._host import warn
from torch_mnlb._staging import together
from torch_mnlb.data.tables.writing import write_csv
from torch_mnlb.tracking import plots, results_table
from torch_mnlb.tracking.files import read_metrics, read_summary
from torch_mnlb.tracking.panels import SweepJob, regret_panels, time_panels
from torch_mnlb.tracking.pooling import Result, pooled_over_seeds


def write_report(
    results: Path,
    output: Path,
    agents: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    band: str = "sd",
    scale: str = "auto",
    formats: Sequence[str] = ("png",),
    baseline: str | None = None,
) -> str:
    """Write the table and both figures to `output`, and return the table."""
    checks.one_of("band", band, ("sd", "se", "none"))
    checks.one_of("scale", scale, ("auto", "linear", "log"))
    plots.check_formats(formats)
    jobs, unfinished = read_jobs(results)
    baselines = None if baseline is None else _baselines(jobs, baseline)
    jobs = picked(jobs, agents, labels or {})
    named = baseline and (labels or {}).get(baseline, baseline)
    table = results_table.table_of(jobs, baselines)
    text = results_table.as_markdown(table, named)
    if len(seeds := {seed for job in jobs for seed in job.summary["seeds"]}) > 1:
        runs = " or ".join(map(str, sorted({job.summary["runs"] for job in jobs})))
        text += f"\n\nPooled over {len(seeds)} seeds, with {runs} runs a row."
    text += "".join(f"\n\nUnfinished, and left out: {name}" for name in unfinished)
    regret_figure, time_figure = regret_panels(jobs, band, scale), time_panels(jobs)
    with together(output, "report", "report.md") as staged:
        for name, figure in (("regret_by_setting", regret_figure), ("time_per_round", time_figure)):
            for kind in formats:
                plots.save(figure, staged / f"{name}.{kind}")
        write_text(staged / "report.tex", results_table.as_latex(table, named) + "\n")
        write_csv(staged / "report.csv", table)
        write_text(staged / "report.md", text + "\n")
    return text


def _baselines(jobs: Sequence[SweepJob], name: str) -> dict[str, SweepJob]:
    found = picked(jobs, [name], {})
    if len(by_setting := {job.setting: job for job in found}) < len(found):
        kinds = ", ".join(sorted({repr(job.agent) for job in found}))
        raise ValueError(f"baseline {name!r} fits several jobs of one setting; name one of {kinds}")
    return by_setting


def picked(
    jobs: Sequence[SweepJob], agents: Sequence[str] | None, labels: Mapping[str, str]
) -> list[SweepJob]:
    """The jobs of `agents`, in that order within each setting, and under their `labels`."""
    known = {name for job in jobs for name in (job.agent, job.summary["agent"])}
    for name in {*(agents or ()), *labels} - known:
        raise ValueError(f"the sweep has no agent {name!r}; it has {', '.join(sorted(known))}")
    if agents:
        jobs = [job for name in agents for job in jobs if name in (job.agent, job.summary["agent"])]
    named = []
    for job in sorted(jobs, key=lambda job: _natural(job.setting)):
        config = job.summary["agent"]
        label = labels.get(job.agent) or labels.get(config, config) + job.agent.removeprefix(config)
        named.append(job._replace(agent=label))
    return named


def read_jobs(results: Path) -> tuple[list[SweepJob], list[str]]:
    if not results.is_dir():
        raise FileNotFoundError(f"results must be a sweep's folder, got {results}")
    marks = "summary.json", "config.yaml", "error.txt"
    folders = sorted({path.parent for name in marks for path in results.rglob(name)})
    found: list[Result] = []
    unfinished = []
    for folder in folders:
        if "wandb" in folder.relative_to(results).parts:
            continue
        try:
            summary = read_summary(folder / "summary.json")
            found.append((summary, read_metrics(folder / "metrics.csv")))
        except (OSError, ValueError) as error:
            unfinished.append(str(folder.relative_to(results)))
            if not isinstance(error, FileNotFoundError):
                warn(str(error))
    if not found:
        raise ValueError(f"{results} holds no finished job: no readable summary.json")
    found = pooled_over_seeds(found)
    summaries = [summary for summary, _ in found]
    jobs = []
    for summary, metrics in found:
        alike = [s["agent_settings"] for s in summaries if s["agent"] == summary["agent"]]
        agent = " ".join([summary["agent"], *_differences(summary["agent_settings"], alike)])
        alike = [s["env_settings"] for s in summaries if s["env"] == summary["env"]]
        setting = " ".join([summary["env"], *_differences(summary["env_settings"], alike)])
        jobs.append(SweepJob(agent, setting, summary, metrics))
    return sorted(jobs, key=lambda job: (_natural(job.setting), job.agent)), unfinished


def _differences(own: Mapping[str, object], others: Sequence[Mapping[str, object]]) -> list[str]:
    return [f"{k}={v}" for k, v in own.items() if any(other.get(k) != v for other in others)]


def _natural(text: str) -> list[str | float]:
    parts = re.split(r"(\d+(?:\.\d+)?)", text)
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]
