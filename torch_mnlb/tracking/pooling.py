"""Jobs that differ only in their seed, as one job with all their runs."""

import json
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from torch_mnlb._arrays import Vector
from torch_mnlb.tracking.files import Metrics, Summary

Result = tuple[Summary, Metrics]


def pooled_over_seeds(results: Sequence[Result]) -> list[Result]:
    """A job that was run twice counts once, since its runs are the same."""
    groups: dict[str, dict[str, Result]] = {}
    for summary, metrics in results:
        scenario = dict(summary["env_settings"])
        seed = str(scenario.pop("seed", None))
        alike = [summary["agent"], summary["agent_settings"], summary["env"], scenario]
        own = groups.setdefault(json.dumps(alike, sort_keys=True), {})
        own[seed] = ({**summary, "env_settings": scenario}, metrics)
    return [_pooled(group) for group in groups.values()]


def _pooled(by_seed: dict[str, Result]) -> Result:
    summaries, curves = zip(*by_seed.values(), strict=True)
    runs, pooled = summaries[0]["runs"], summaries[0].copy()
    pooled["seeds"], pooled["runs"] = list(by_seed), runs * len(by_seed)
    if len(by_seed) == 1:
        return pooled, curves[0]
    means = [summary["regret_mean"] for summary in summaries]
    spreads = [summary["regret_standard_error"] * runs**0.5 for summary in summaries]
    pooled["regret_standard_error"] = float(_spread(means, spreads, runs)) / pooled["runs"] ** 0.5
    for name in ("regret_mean", "final_slope", "seconds_per_round"):
        pooled[name] = float(np.mean([summary[name] for summary in summaries]))
    pooled.pop("regrets", None)
    if all("regrets" in summary for summary in summaries):
        pooled["regrets"] = [regret for summary in summaries for regret in summary["regrets"]]
    each = {
        n: [own[n] for own in curves]
        for n in ("round", "regret", "regret_std", "seconds_per_round")
    }
    metrics = {name: np.mean(values, 0).tolist() for name, values in each.items()}
    return pooled, metrics | {
        "regret_std": _spread(each["regret"], each["regret_std"], runs).tolist()
    }


def _spread(means: ArrayLike, spreads: ArrayLike, runs: int) -> Vector:
    """The standard deviation over all runs, from each job's over its own `runs`."""
    within, between = np.mean(np.square(spreads), 0), np.var(np.asarray(means), 0)
    jobs = np.shape(means)[0]
    spread: Vector = np.sqrt(jobs * ((runs - 1) * within + runs * between) / (jobs * runs - 1))
    return spread
