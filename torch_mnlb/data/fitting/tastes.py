"""A taste model from a log: the user's columns or id shift the coefficients."""

import copy
from collections.abc import Mapping, Sequence
from typing import TypedDict, cast

import numpy as np
import torch

from torch_mnlb._host import in_a_thread
from torch_mnlb._randomness import OwnGenerator, seeded_generator
from torch_mnlb.agents import Adaptive, LinearAgent, NeuralLinear
from torch_mnlb.data.estimation.optimum import Optimum, inverse
from torch_mnlb.data.fitting.starting import linear_agent
from torch_mnlb.data.fitting.summary import Figures, term_figures
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.tables import Flags, Vector
from torch_mnlb.encoders import Taste
from torch_mnlb.encoders.inputs import named
from torch_mnlb.functional import mnl_hessian
from torch_mnlb.model.terms import Terms
from torch_mnlb.training.tastes import TasteModel, TasteRounds

_PENALTIES = (1000.0, 300.0, 100.0, 30.0, 10.0, 3.0, 1.0)
_HELD_OUT = 0.2


class _TasteKeywords(TypedDict, total=False):
    trainer: Mapping[str, object] | None
    penalty: float | None
    seed: int | None
    hidden: int


def taste_agent(
    logs: Sequence[ChoiceLog] | None,
    kind: type[LinearAgent],
    plain: Optimum,
    intercept: bool,
    capacity: int,
    settings: Mapping[str, object],
    options: Mapping[str, object],
    notes: list[str],
) -> tuple[NeuralLinear, Figures]:
    """The agent, and its figures for a `Fit`.

    It starts from the `plain` fit, and may stay there.
    """
    if logs is None or issubclass(kind, Adaptive):
        raise ValueError(
            "a taste model needs a log that fits in memory, and takes no item effects, score, "
            "position, user, group or agent=adaptive"
        )
    (log,), left = logs, cast(_TasteKeywords, dict(options))
    trainer, penalty = dict(left.pop("trainer", None) or {}), left.pop("penalty", None)
    seed = left.pop("seed", None) or 0
    model = _model(log, plain, intercept, cast(Mapping[str, int], left), seed)
    everything = _rounds(log, np.ones(len(log), bool))
    if penalty is None:
        held = _held_out(log, seed)
        sides = _rounds(log, ~held), _rounds(log, held)
        penalty = in_a_thread(lambda: _best_penalty(model, *sides, trainer))
    if penalty is None:
        model.encoder.switch_off()
        notes.append(
            "The user's columns did not help on held-out rounds, so this is the plain model."
        )
    else:
        in_a_thread(lambda: model.fit(everything, penalty, trainer))
        notes.append(
            f"Tastes vary, under a penalty of {penalty:g}. The coefficients are the average "
            "user's. Their standard errors take the tastes as known, so they are too small, and "
            "the fit on these rounds is too good: judge it with holdout or evaluate."
        )
    weight, precision = _head(model.eval(), everything, intercept)
    keywords = {"device": "cpu"} | ({} if log.outside_option else {"outside_option": False})
    fitted = weight, precision, intercept
    head = linear_agent(kind, *fitted, capacity, len(log), keywords | dict(settings))
    agent = NeuralLinear(model.encoder, head, frozen=True, item_dims=1)
    if penalty is None:
        return agent, {}
    covariance = inverse(precision, np.ones(len(weight), bool))
    tastes = sum(part.numel() for part in model.encoder.parameters())
    figures = term_figures(log.spec, head.estimator.terms, weight, covariance, intercept)
    return agent, figures | {"parameters": float(tastes)}


def _model(
    log: ChoiceLog, plain: Optimum, intercept: bool, sizes: Mapping[str, int], seed: int
) -> TasteModel:
    context, rows = log.spec.context, log.groups.order
    assert context is not None
    features = torch.from_numpy(log.records.encoded.dense(rows))
    users = log.records.user.dense(log.choices.first_rows)
    with OwnGenerator(seeded_generator("taste", seed)):
        categories = [len(known) for known in context.levels.values()]
        encoder = Taste(features.shape[1], users.shape[1], categories, **sizes)
    centre = intercept or not log.outside_option
    encoder.standardise(features, torch.from_numpy(users), centre)
    weight = torch.from_numpy(plain.weight[log.spec.terms.features])
    level = plain.weight[log.spec.terms.level] + weight @ encoder.item_mean if intercept else None
    return TasteModel(encoder, weight * encoder.item_scale, level, log.outside_option)


def _held_out(log: ChoiceLog, seed: int) -> Flags:
    """Whole clusters. Where the model knows users by id, some rounds of the other clusters too.

    Strangers alone could not show how far a known user's own past should be trusted.
    """
    generator, clusters = np.random.default_rng(seed), log.clusters()
    rounds = generator.permutation(len(log)) < _HELD_OUT * len(log)
    if clusters is None:
        return rounds
    codes = np.unique(clusters, return_inverse=True)[1]
    whole = (generator.permutation(codes.max() + 1) < _HELD_OUT * (codes.max() + 1))[codes]
    users = log.records.user_codes[log.choices.first_rows]
    strangers = any(not np.isin(column[whole], column[~whole]).any() for column in users.T)
    return whole | rounds if strangers else whole


def _rounds(log: ChoiceLog, kept: Flags) -> list[TasteRounds]:
    parts = []
    for rounds in log.groups.by_size(log.rows_at_once):
        if len(rounds := rounds[kept[rounds] & (log.groups.sizes[rounds] > 0)]):
            rows = log.groups.padded(rounds)
            features, _, context, *_ = log.records.candidates(rows)
            counts = np.column_stack([log.counts[rows] * (rows >= 0), log.choices.declined[rounds]])
            weighted = torch.from_numpy(counts * log.weights[rounds, None])
            shown = torch.from_numpy(rows >= 0)
            parts.append(TasteRounds(features, shown, weighted, named("context", context)))
    if not parts:
        raise ValueError(
            f"{log.name} has too few rounds or clusters to hold some out; set encoder.penalty"
        )
    return parts


def _best_penalty(
    start: TasteModel,
    fitted: list[TasteRounds],
    held: list[TasteRounds],
    trainer: dict[str, object],
) -> float | None:
    """The penalty that predicts `held` best, or `None` unless it clearly beats no tastes."""

    def losses(model: TasteModel) -> torch.Tensor:
        with torch.no_grad():
            return torch.cat([model.eval().losses(rounds) for rounds in held])

    plain, model = copy.deepcopy(start), copy.deepcopy(start)
    plain.encoder.switch_off()
    plain.fit(fitted, 1.0, trainer)
    baseline, gains = losses(plain), {}
    for penalty in _PENALTIES:
        model = copy.deepcopy(start)
        model.fit(fitted, penalty, trainer)
        gains[penalty] = baseline - losses(model)
        if gains[penalty].sum() < max(gain.sum() for gain in gains.values()) - 3:
            break
    best = max(gains, key=lambda penalty: gains[penalty].sum().item())
    return best if gains[best].sum() > gains[best].std() * len(baseline) ** 0.5 else None


@torch.no_grad()
def _head(
    model: TasteModel, everything: list[TasteRounds], intercept: bool
) -> tuple[Vector, Vector]:
    """The weights of the encoder's features, of which the taste's is 1, and their Hessian."""
    encoder = model.encoder
    slopes = model.weight / encoder.item_scale
    level = model.level - slopes @ encoder.item_mean
    terms = Terms(features=len(slopes) + 1, level=intercept)
    weight = terms.vector(slopes, features=torch.cat([slopes, slopes.new_ones(1)]), level=level)
    precision = torch.zeros(len(weight), len(weight), dtype=weight.dtype)
    precision[len(slopes), len(slopes)] = 1  # The taste may be zero throughout.
    for rounds in everything:
        context = {name: value.unsqueeze(1) for name, value in rounds.context.items()}
        features = terms.design(encoder(rounds.features, context))
        each = mnl_hessian(features, weight, rounds.shown, outside_option=model.outside_option)
        precision += torch.einsum("r,rij->ij", rounds.counts.sum(-1), each)
    return weight.numpy(), precision.numpy()
