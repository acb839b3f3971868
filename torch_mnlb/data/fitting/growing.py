"""The terms and the agent for a further log, which may bring new categories, features and gaps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torch_mnlb.agents import Adaptive, LinearAgent
from torch_mnlb.data.columns import Layout, ModelSpec, listed
from torch_mnlb.data.columns.schema import UNKNOWN, Schema, add_levels, factors_of
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.logs.missing import MissingValues
from torch_mnlb.data.logs.opening import Pieces
from torch_mnlb.data.logs.scan import LogScan
from torch_mnlb.data.tables.cells import normalised
from torch_mnlb.estimators import RSOMD

# A new level's prior variance is the spread of the known ones, plus this many of their errors.
_ERRORS_ADDED = 4.0
_ROWS_COMPARED, _MOST_EXPLAINED = 20_000, 0.1


def gaussian_of(agent: LinearAgent) -> RSOMD | None:
    """The agent's estimator, if its state is one Gaussian, which can be read and set."""
    settable = agent.learns_logs_at_once and "fit" in agent.supports and not agent.batch_shape
    return agent.estimator if settable and isinstance(agent.estimator, RSOMD) else None


def with_new_levels(
    agent: LinearAgent, spec: ModelSpec, pieces: Pieces, notes: list[str]
) -> tuple[LinearAgent, ModelSpec]:
    levels = {name: list(known) for name, known in spec.schema.levels.items()}
    for choices in pieces if levels else ():
        for name, known in levels.items():
            add_levels(known, choices.table, name)
    for name, known in levels.items():
        for level in known[len(spec.schema.levels[name]) :]:
            schema, siblings = spec.schema.with_level(name, level)
            if isinstance(agent, Adaptive):
                grown: LinearAgent = agent.with_features(len(siblings))
            elif gaussian := gaussian_of(agent):
                grown = _grown(agent, gaussian, siblings, len(spec.schema.levels[name]))
            else:
                problem = f"{name!r} has the new category {level!r}"
                raise ValueError(f"{problem}, which this {type(agent).__name__} cannot add")
            grown.metadata, agent, spec = agent.metadata, grown, replace(spec, schema=schema)
            notes.append(f"Added the new category {level!r} of {name!r}.")
    return agent, spec


def _grown(
    agent: LinearAgent, estimator: RSOMD, siblings: list[list[int]], levels: int
) -> LinearAgent:
    """With a feature for each list of `siblings`, whose weight is their mean give or take."""
    weight, precision, information = estimator.gaussian()
    dim, extra, variances = agent.dim, len(siblings), torch.linalg.inv(precision).diagonal()
    old = estimator.terms.changed(features=dim + extra).places_of(estimator.terms)
    size, ridge = len(weight) + extra, estimator.ridge[:dim].tolist()
    mean, joint = weight.new_zeros(size), weight.new_zeros(size, size)
    mean[old], joint[np.ix_(old, old)] = weight, information
    for place, known in enumerate(siblings, dim):
        effects = torch.nn.functional.pad(weight[known], (0, levels - len(known)))
        variance = effects.var(correction=0) + _ERRORS_ADDED * variances[known].mean()
        departure = weight.new_zeros(size)
        departure[place], departure[known], mean[place] = 1, -1 / levels, effects.mean()
        joint += departure.outer(departure) / variance
        ridge.append(min(ridge[sibling] for sibling in known))
    grown = agent.rebuilt(dim=dim + extra, regularization=ridge)
    grown.start_from(mean, joint, int(agent.rounds))
    grown.random = agent.random
    return grown


def new_features(layout: Layout, spec: ModelSpec) -> list[str]:
    """Those of `layout.features` that the model lacks."""
    known = [{normalised(name) for name, _ in factors} for factors in spec.schema.features]
    known += [{normalised(name)} for name in spec.dropped]
    return [
        term
        for term in listed(layout.features)
        if {normalised(term)} not in known and {*map(normalised, factors_of(term))} not in known
    ]


def to_read(spec: ModelSpec, layout: Layout, added: Sequence[str]) -> ModelSpec:
    """Terms that only say which columns to read, and which of them as text."""
    columns = [name.strip() for term in added for name in factors_of(term)]
    named = *listed(layout.categorical), *listed(layout.text), *listed(layout.image)
    labels = dict.fromkeys(named, ())
    schema = spec.schema.with_features(Schema.numeric(columns).features)
    return replace(spec, schema=replace(schema, levels=labels | dict(schema.levels)))


def with_new_features(
    spec: ModelSpec, layout: Layout, added: Sequence[str], pieces: Pieces, notes: list[str]
) -> ModelSpec:
    """Read as a fit of those features alone would read them, less any first level."""
    own, used = spec.schema, {name.strip() for term in added for name in factors_of(term)}
    labels = [name for name in (*listed(layout.categorical), *own.levels) if name in used]
    texts, images = ([n for n in listed(of) if n in used] for of in (layout.text, layout.image))
    models = {k: v for k, v in vars(layout).items() if k.startswith(("text_", "image_"))}
    alone = Layout(features=[*added], categorical=labels, text=texts, image=images, **models)
    alone = replace(alone, outside_option=True, intercept=True)
    parts = (replace(part, layout=replace(alone, shown=part.layout.shown)) for part in pieces)
    new = LogScan(parts, taste=False).spec.schema
    features = [factors for factors in new.features if factors[0][1] != UNKNOWN]
    schema = replace(own, levels={**new.levels, **own.levels}, means={**new.means, **own.means})
    schema = replace(schema, widths={**new.widths, **own.widths}, texts={**new.texts, **own.texts})
    notes.append(f"Added the feature(s) {', '.join(map(repr, added))}.")
    return replace(spec, schema=schema.with_features(features))


def with_new_indicators(
    spec: ModelSpec, pieces: Pieces, can_grow: bool, notes: list[str]
) -> ModelSpec:
    """With an indicator for each column that has its first empty cells."""
    schema = spec.schema
    columns = [name for name in schema.columns if name not in schema.with_indicators]
    gaps = MissingValues(columns, schema)
    for part in pieces:
        shown = part.layout.shown
        table = part.table if shown is None else part.table.take(part.table.flags(shown))
        gaps.add(table, listed(part.layout.reward))
    if not any(gaps.empty.values()):
        return spec
    known = {name: mean for name, mean in schema.means.items() if not np.isnan(mean).any()}
    schema = replace(schema, means=dict(schema.means) | gaps.means(strict=False) | known)
    return replace(spec, schema=schema.with_features(gaps.indicators(columns * can_grow, notes)))


def refuse_stand_ins(log: ChoiceLog, old: int, added: Sequence[str]) -> None:
    """What was learned without a new feature has stood in for it, as far as it goes with it.

    An agent that learns round by round cannot take that back. The features from `old` on are new.
    """
    rows = log.groups.order[:: len(log.groups.order) // _ROWS_COMPARED + 1]
    features = np.nan_to_num(log.records.encoded.dense(rows))
    features -= features.mean(0)
    known, new = features[:, :old], features[:, old:]
    if log.records.scores is not None:
        known = np.column_stack([known, np.nan_to_num(log.records.scores[rows])])
    ids = np.zeros(len(rows)) if log.records.ids is None else log.records.ids[rows]
    both = pd.DataFrame(np.column_stack([known, new]))
    known, rest = np.split(
        (both - both.groupby(ids).transform("mean")).to_numpy(), [known.shape[1]], 1
    )
    rest = rest - known @ np.linalg.lstsq(known, rest, rcond=None)[0]
    freedom = max(len(rows) - len(np.unique(ids)) - known.shape[1], 1)
    if ((rest**2).sum(0) / freedom < (1 - _MOST_EXPLAINED) * new.var(0)).any():
        raise ValueError(
            f"{list(added)} goes with the features or ids that the agent has, whose weights have "
            "stood in for it, and this agent cannot take that back; fit both logs together"
        )
