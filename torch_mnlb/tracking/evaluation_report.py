"""An evaluation, as text and as a plot."""

from pathlib import Path

from matplotlib.figure import Figure

from torch_mnlb.data import Evaluation
from torch_mnlb.data.evaluation.takings import Value
from torch_mnlb.tracking import plots
from torch_mnlb.tracking.files import markdown_table
from torch_mnlb.tracking.fit_report import draw_calibration, rates, scores_table, wrapped

_NAMES = {"model": "model", "ips": "IPS", "snips": "SNIPS", "doubly_robust": "doubly robust"}


def text(result: Evaluation) -> str:
    values = _values(result).items()
    rows = [[name, f"{x.value:.4g}", f"{x.lower:.4g} to {x.upper:.4g}"] for name, x in values]
    scores = result.scores
    lines = [f"The model on {scores.rounds} rounds:", scores_table(scores), rates(scores), ""]
    lines.append(markdown_table(["revenue a round", "value", "95% interval"], rows))
    if result.effective_sample_size is not None:
        lines.append(f"effective sample size: {result.effective_sample_size:.1f}")
    gain, basis = result.gain, _NAMES[result.basis]
    size = f"{gain.value:+.3g} ({gain.lower:+.3g} to {gain.upper:+.3g})"
    lines += ["", f"verdict: {result.verdict}. Gain a round, {basis}: {size}"]
    lines += [wrapped("do not trust this", caution) for caution in result.cautions]
    return "\n".join(lines + [wrapped("note", note) for note in result.notes])


def plot(result: Evaluation, path: Path) -> None:
    figure, values = Figure(figsize=(10, 4), layout="constrained"), _values(result)
    revenue, calibration = figure.subplots(1, 2, width_ratios=(3, 2))
    revenue.axvspan(result.logged.lower, result.logged.upper, color="grey", alpha=0.15, linewidth=0)
    for place, (value, lower, upper) in enumerate(values.values()):
        reach = [[value - lower], [upper - value]]
        revenue.errorbar(value, place, xerr=reach, fmt="o", color="C0" if place else "grey")
    revenue.set_yticks(range(len(values)), list(values))
    title = f"Verdict: {result.verdict}"
    title += f", with {len(result.cautions)} caution(s)" if result.cautions else ""
    revenue.set(xlabel="revenue a round, with its 95% interval", title=title)
    revenue.set_ylim(len(values) - 0.5, -0.5)
    draw_calibration(calibration, result.scores, "log")
    plots.save(figure, path)


def _values(result: Evaluation) -> dict[str, Value]:
    known = {f"the agent, {_NAMES[key]}": x for key, x in result.estimates.items() if x is not None}
    return {"as logged": result.logged} | known
