"""Bias, error and coverage of each estimator in the shop. Usage: off_policy.py [CASE ...]

Each repeat has a shop of its own. The existing model's 12 best items are the candidates, and the
logging policy shows five of them at random. An agent is fitted to one log of 20,000 visits, and
evaluated on another. The truth is its policy's exact expected revenue over 20,000 further visits.
"""

import warnings

import numpy as np
import pandas as pd
import torch
from common import SEED, header, row, run_cases

from torch_mnlb import agents, data
from torch_mnlb.functional import expected_revenue
from torch_mnlb.simulation.environments.base import BLOCK, picked
from torch_mnlb.simulation.environments.shop import Shop

VISITS, CANDIDATES, SHOWN = 20_000, 12, 5
KEYS = {"round": "visit", "choice": "bought", "item": "item", "shown": "shown"}


def visits(shop, part):
    """Features, utilities, prices, ids and appeal of the `part`th 20,000 visits."""
    numbers = range(part * VISITS // BLOCK, (part + 1) * VISITS // BLOCK)
    blocks = [shop.block(number) for number in numbers]
    columns = [
        (block.features, block.utilities, block.rewards, block.ids, shop.appeal(number, block))
        for number, block in zip(numbers, blocks, strict=True)
    ]
    return [torch.cat(column)[:, 0] for column in zip(*columns, strict=True)]


def logged(shop, part):
    features, _, _, ids, appeal = visits(shop, part)
    items = torch.rand(VISITS, CANDIDATES, generator=shop.seeded("logging", part)).argsort()
    slot, choice = items.argsort() + 1, picked(items[:, :SHOWN], appeal, shop.positions)
    frame = pd.DataFrame(features.flatten(0, 1).numpy(), columns=shop.feature_names)
    columns = {"item": ids, "slot": slot, "shown": slot <= SHOWN}
    columns["bought"] = choice[:, None] == torch.arange(CANDIDATES)
    frame = frame.assign(**{name: values.flatten().numpy() for name, values in columns.items()})
    return frame.assign(
        visit=part * VISITS + frame.index // CANDIDATES, propensity=SHOWN / CANDIDATES
    )


def true_value(agent, shop, future, names):
    features, utilities, prices, ids, _ = future
    given = {"ids": ids} if agent.takes_scores_and_ids else {}
    columns = [shop.feature_names.index(name) for name in names]
    items = agent.select(features[..., columns], prices, **given).items
    shown = (
        utilities.gather(1, items.relu()) + shop.positions[: agent.capacity],
        prices.gather(1, items.relu()),
    )
    return expected_revenue(*shown, items >= 0).mean().item()


def poor(log, names):
    """Their models know no slots. To the misled one, quality is a fault."""
    misled = log.assign(**{name: -log[name] for name in names[:-1]})
    return {
        "misled": (names, data.fit(misled, features=names, **KEYS).agent),
        # These two show fewer items than the logged policy, also at random, and have no model.
        "one item fewer": (names, agents.Uniform(len(names), SHOWN - 1, seed=0)),
        "two items fewer": (names, agents.Uniform(len(names), SHOWN - 2, seed=0)),
    }


def repeat(seed):
    shop = Shop(runs=1, seed=seed, candidates=CANDIDATES)
    first, second, future = logged(shop, 0), logged(shop, 1), visits(shop, 2)
    names, full = shop.feature_names, {"item_effects": True, "position": "slot"}
    full["settings"] = {"radius": 0.0}  # a policy that does not explore is much faster to replay
    models = {
        "right": (names, data.fit(first, features=names, **KEYS, **full).agent),
        "lacks the price": (names[:-1], data.fit(first, features=names[:-1], **KEYS, **full).agent),
    }
    models |= poor(first, names)
    as_logged = true_value(agents.Uniform(len(names), SHOWN, seed=0), shop, future, names)
    for model, (features, agent) in models.items():
        keys = {"reward": "price", "propensity": "propensity", "position": "slot"}
        result = data.evaluate(agent, second, features=features, **keys, **KEYS)
        truth = true_value(agent, shop, future, features)
        for name, (value, lower, upper) in result.estimates.items():
            yield {
                "model": model,
                "estimator": name,
                "error": value / truth - 1,
                "covered": lower <= truth <= upper,
                "gain": truth / as_logged - 1,
                "verdict": result.verdict,
            }


def estimates(shops):
    results = pd.DataFrame([entry for n in shops for entry in repeat(SEED + n)])
    header("model", "estimator", "bias", "RMS error", "coverage")
    is_fitted = results.model.isin(["right", "lacks the price"])
    fitted = results[is_fitted | (results.estimator == "doubly_robust")]
    for keys, part in fitted.groupby(["model", "estimator"], sort=False):
        bias = f"{part.error.mean():+.1%} ± {part.error.sem():.1%}"
        row(*keys, bias, f"{np.sqrt((part.error**2).mean()):.1%}", f"{part.covered.mean():.1%}")
    return results


def verdicts():
    results = estimates(range(200))
    header("true gain", "policies", "called better", "cannot tell", "called worse")
    policies = results[results.estimator == "model"]
    ranges = pd.cut(policies.gain, [-1, -0.25, -0.15, 0, 0.15, np.inf])
    for gain, part in policies.groupby(ranges, observed=True):
        said = (part.verdict == verdict for verdict in ("better", "cannot tell", "worse"))
        row(gain, len(part), *(f"{share.mean():.1%}" for share in said))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_cases(verdicts=verdicts)
