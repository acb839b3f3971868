"""A fit, as text, as the figures of fit.json, and as plots."""

import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_mnlb.data import Fit
from torch_mnlb.data.evaluation.scoring import Scores
from torch_mnlb.data.fitting.summary import with_intervals
from torch_mnlb.tracking import plots
from torch_mnlb.tracking.files import markdown_table

_MOST_PLOTTED, _MOST_LISTED = 30, 10


def figures(fit: Fit) -> dict[str, object]:
    assert fit.scores is not None
    named = {
        name: getattr(fit, name)
        for name in ("intercept", "score_weight", "score_level", "similarity")
    }
    slots = None if fit.slot_effects is None else fit.slot_effects.rename(index="{:g}".format)
    result = fit.scores.figures()
    result["coefficients"] = with_intervals(fit.coefficients).to_dict("index")
    for name, x in named.items():
        error = None if x is None or np.isnan(x.std_error) else x.std_error
        result[name] = None if x is None else {"estimate": float(x), "std_error": error}
    result["slot_effects"] = None if slots is None else slots.to_dict("index")
    for name, table in _about_prices(fit).items():
        result[name] = None if table is None else table.to_dict("index")
    for name in ("taste_spread", "taste_spread_error"):
        result[name] = None if (spreads := getattr(fit, name)) is None else spreads.to_dict()
    result |= {name: getattr(fit, name) for name in ("item_spread", "outside_option", "aic", "bic")}
    return result | {"held_out": fit.held_out and fit.held_out.figures(), "notes": fit.notes}


def text(fit: Fit) -> str:
    assert fit.scores is not None
    rows = []
    for name, value, error, lower, upper, p in fit.summary().itertuples():
        interval, p_value = f"{lower:.3g} to {upper:.3g}", f"{p:.2g}" if p >= 1e-4 else "<0.0001"
        rows.append([str(name), f"{value:.7g}", f"{error:.7g}", interval, p_value])
    header = ["feature", "estimate", "std. error", "95% interval", "p"]
    lines = [markdown_table(header, rows)] if rows else []
    if fit.item_effects is not None:
        spread = f"{fit.item_spread:.2f}"
        lines.append(f"{len(fit.item_effects):,} item effects, shrunk to a spread of {spread}")
    if fit.taste_spread is not None:
        errors = (
            {}
            if fit.taste_spread_error is None
            else fit.taste_spread_error.map("{:.2g}".format).to_dict()
        )
        spreads = [
            [str(k), f"{v:.3g}", errors.get(k, "")] for k, v in fit.taste_spread.items() if v
        ]
        lines += ["", markdown_table(["feature", "spread among users", "std. error"], spreads)]
    if fit.price is not None:
        lines += ["", *_price_tables(fit), ""]
    lines.append(f"log-likelihood {fit.log_likelihood:.4f} over {fit.rounds} rounds")
    lines.append(f"AIC {fit.aic:.1f}, BIC {fit.bic:.1f}, pseudo-R² {fit.scores.pseudo_r2:.3f}")
    if fit.outside_option:
        lines.append(rates(fit.scores))
    if fit.held_out is not None:
        lines += ["", f"{fit.held_out.rounds} rounds held out, which the agent has not learned:"]
        lines.append(scores_table(fit.held_out))
        lines += [rates(fit.held_out)] * fit.outside_option
    return "\n".join(lines + [wrapped("note", note) for note in fit.notes])


def _about_prices(fit: Fit) -> dict[str, pd.DataFrame | None]:
    """Where the price comes only in products, there are elasticities but no willingness to pay."""
    price, has_own = fit.price, fit.price in fit.coefficients.index
    worth = fit.willingness_to_pay(price) if price and has_own else None
    return {"willingness_to_pay": worth, "elasticities": fit.elasticities(price) if price else None}


def _price_tables(fit: Fit) -> list[str]:
    (worth, items), lines = _about_prices(fit).values(), []
    assert items is not None
    if worth is not None and len(worth):
        rows = [
            [str(name), f"{value:.4g}", f"{error:.3g}", f"{lower:.3g} to {upper:.3g}"]
            for name, value, error, lower, upper in worth.itertuples()
        ]
        header = ["feature", f"is worth, in {fit.price}", "std. error", "95% interval"]
        lines += [markdown_table(header, rows), ""]
    largest = items.nlargest(_MOST_LISTED, "share").itertuples()
    rows = [[str(name), f"{value:.3g}", f"{share:.2%}"] for name, value, share in largest]
    titles = ["item", f"elasticity to its {fit.price}", "share when shown"]
    lines.append(markdown_table(titles, rows))
    return lines + [f"fit.json has all {len(items):,} items"] * (len(items) > len(rows))


def rates(scores: Scores) -> str:
    predicted, observed = scores.predicted_rate, scores.observed_rate
    return f"purchase rate: {predicted:.2%} predicted, {observed:.2%} observed"


def scores_table(scores: Scores) -> str:
    rows = [
        ["log-likelihood", f"{scores.log_likelihood:.4f}", f"{scores.base_log_likelihood:.4f}"],
        ["top-1 accuracy, of purchases", f"{scores.accuracy:.1%}", f"{scores.base_accuracy:.1%}"],
    ]
    return markdown_table(["", "the model", "base rate only"], rows)


def wrapped(label: str, sentence: str) -> str:
    return textwrap.fill(f"{label}: {sentence}", 100, subsequent_indent="  ")


def plot(fit: Fit, folder: Path) -> None:
    table = fit.summary().drop("(intercept)", errors="ignore")
    if not len(table) and fit.item_effects is not None:
        table = with_intervals(fit.item_effects)
    _plot_coefficients(table, folder / "coefficients.png")
    figure, scores = Figure(figsize=(4.8, 4.4), layout="constrained"), fit.held_out or fit.scores
    assert scores is not None
    rounds = "held-out rounds" if fit.held_out else "fitted rounds"
    draw_calibration(figure.add_subplot(), scores, rounds)
    plots.save(figure, folder / "calibration.png")


def draw_calibration(axes: Axes, scores: Scores, rounds: str) -> None:
    predicted, observed, shown = scores.calibration.to_numpy().T
    error = 1.96 * np.sqrt((observed * (1 - observed)).clip(0) / shown)
    top = 1.05 * max(predicted.max(), (observed + error).max())
    axes.plot([0, top], [0, top], color="grey", linestyle=":", label="a perfect model")
    axes.errorbar(predicted, observed, error, fmt="o", label="groups of items, 95% interval")
    axes.set(xlabel="predicted chance of being chosen", xlim=(0, top))
    axes.set(ylabel="share chosen", ylim=(0, top))
    axes.set_title(f"Calibration on the {rounds}")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    axes.legend(loc="lower right", frameon=False, fontsize="small")


def _plot_coefficients(table: pd.DataFrame, path: Path) -> None:
    """In standard errors, since each coefficient has a unit of its own."""
    ratios = (table["estimate"] / table["std_error"]).replace([np.inf, -np.inf], np.nan).fillna(0)
    kept = np.sort(np.argsort(-ratios.abs().to_numpy())[:_MOST_PLOTTED])
    figure = Figure(figsize=(7, 1.4 + 0.28 * len(kept)), layout="constrained")
    axes, places = figure.add_subplot(), np.arange(len(kept))
    axes.errorbar(ratios.iloc[kept], places, xerr=1.96, fmt="o")
    axes.axvline(0, color="grey", linestyle=":")
    estimates = table["estimate"].iloc[kept]
    names = [f"{str(name)[:40]}: {value:.3g}" for name, value in estimates.items()]
    axes.set_yticks(places, [plots.plain(name) for name in names])
    title = "Coefficients"
    title += f": the {len(kept)} clearest of {len(table)}" if len(kept) < len(table) else ""
    axes.set(xlabel="estimate in standard errors, with its 95% interval", title=title)
    axes.set_ylim(len(kept) - 0.4, -0.6)
    plots.save(figure, path)
