"""An evaluation, as text and as a plot."""

from pathlib import Path

from matplotlib.figure import Figure

from torch_mnlb.data import Evaluation
from torch_mnlb.data.evaluation.outcomes import Value
from torch_mnlb.tracking import plots
from torch_mnlb.tracking.files import markdown_table
from torch_mnlb.tracking.fit_report import draw_calibration, rates, scores_table, wrapped

_NAMES = {"model": "model", "ips": "IPS", "snips": "SNIPS", "doubly_robust": "doubly robust"}
_NAMES["corrected_model"] = "corrected model"


def text(result: Evaluation) -> str:
    rows = [
        [name, f"{x.value:.4g}", f"none: {why}" if why else f"{x.lower:.4g} to {x.upper:.4g}"]
        for name, x, why in _values(result)
    ]
    scores = result.scores
    lines = [f"The model on {scores.rounds} rounds:", scores_table(scores), rates(scores), ""]
    lines.append(markdown_table([f"{result.measure} a round", "value", "95% interval"], rows))
    if result.effective_sample_size is not None:
        lines.append(f"effective sample size: {result.effective_sample_size:.1f}")
    gain, basis = result.gain, _NAMES[result.basis]
    size = (
        f"{gain.value:+.3g}" if result.basis in result.biased or result.cautions else gain.signed()
    )
    what = "Gain" if result.measure == "revenue" else "Gain in purchases"
    lines += ["", f"verdict: {result.verdict}. {what} a round, {basis}: {size}"]
    lines += [wrapped("do not trust this", caution) for caution in result.cautions]
    return "\n".join(lines + [wrapped("note", note) for note in result.notes])


def plot(result: Evaluation, path: Path) -> None:
    figure, values = Figure(figsize=(10, 4), layout="constrained"), _values(result)
    revenue, calibration = figure.subplots(1, 2, width_ratios=(3, 2))
    revenue.axvspan(result.logged.lower, result.logged.upper, color="grey", alpha=0.15, linewidth=0)
    for place, (_, (value, lower, upper), why) in enumerate(values):
        reach, colour = [[value - lower], [upper - value]], "C0" if place else "grey"
        if why:
            revenue.plot(value, place, "o", color=colour, fillstyle="none")
        else:
            revenue.errorbar(value, place, xerr=reach, fmt="o", color=colour)
    names = [f"{name}\n({why})" if why else name for name, _, why in values]
    revenue.set_yticks(range(len(values)), names)
    title = f"Verdict: {result.verdict}"
    title += f", with {len(result.cautions)} caution(s)" if result.cautions else ""
    revenue.set(
        xlabel=f"{result.measure} a round, with its 95% interval where one holds", title=title
    )
    revenue.set_ylim(len(values) - 0.5, -0.5)
    draw_calibration(calibration, result.scores, "log")
    plots.save(figure, path)


def _values(result: Evaluation) -> list[tuple[str, Value, str | None]]:
    """Each with its name, and why its interval does not hold."""
    known = [(key, x) for key, x in result.estimates.items() if x is not None]
    otherwise = "no verdict" if result.cautions else None
    named = [
        (f"the agent, {_NAMES[key]}", x, result.biased.get(key, otherwise)) for key, x in known
    ]
    return [("as logged", result.logged, None), *named]
