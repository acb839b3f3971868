"""Time and memory of `fit` on large logs with d = 20, beside xlogit.

Each case runs in a process of its own, whose peak memory includes torch, pandas and the data.
"""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xlogit
from common import header, row, run_cases
from threadpoolctl import threadpool_limits

from torch_mnlb import data

FEATURES, SHOWN = [f"x{index}" for index in range(20)], 5
KEYS = {"round": "visit", "choice": "chosen", "features": FEATURES}
# Items are drawn with replacement, so a few rounds show one twice.
WITH_ITEMS = KEYS | {"item": "item", "item_effects": True, "duplicates": "keep"}


def make_log(rows, huge_round=0):
    """Every round has a choice and five items, since xlogit needs both."""
    generator = np.random.default_rng(0)
    features = generator.normal(size=(rows, 20)).round(4)
    utilities = features @ generator.normal(0, 0.3, 20)
    appeal = (utilities + generator.gumbel(size=rows)).reshape(-1, SHOWN)
    chosen, visit = (appeal == appeal.max(1, keepdims=True)).ravel(), np.arange(rows) // SHOWN
    visit[:huge_round], chosen[SHOWN:huge_round] = 0, False
    frame = pd.DataFrame(features, columns=FEATURES, copy=False)
    return frame.assign(visit=visit, slot=np.arange(rows) % SHOWN, chosen=chosen.astype(int))


def ours(source):
    return data.fit(source, **KEYS, outside_option=False).log_likelihood


def theirs(frame):
    model = xlogit.MultinomialLogit()
    model.fit(frame[FEATURES], frame.chosen, FEATURES, frame.slot, frame.visit, verbose=0)
    return model.loglikelihood


def shop_log(rows):
    """About 5% of visits buy, and each of 100,000 items has an effect with a spread of 0.5."""
    generator = np.random.default_rng(0)
    features, item = generator.normal(size=(20, rows)).T, generator.integers(100_000, size=rows)
    utilities = (
        features @ generator.normal(0, 0.2, 20) + generator.normal(0, 0.5, 100_000)[item] - 5
    )
    appeal = np.pad(utilities.reshape(-1, SHOWN), ((0, 0), (0, 1)))
    chosen = (appeal + generator.gumbel(size=appeal.shape)).argmax(1)[:, None] == np.arange(SHOWN)
    frame = pd.DataFrame(features, columns=FEATURES, copy=False)
    return frame.assign(visit=np.arange(rows) // SHOWN, item=item, chosen=chosen.ravel())


def with_items(source):
    return data.fit(source, **WITH_ITEMS).log_likelihood


def regulars_log(rows):
    """A user for every ten rows. Their first five weights differ with a spread of 0.3."""
    generator, visit = np.random.default_rng(0), np.arange(rows) // SHOWN
    features = generator.normal(size=(rows, 20))
    user = generator.permutation(visit[-1] + 1)[visit] % (rows // 10)
    own = (features[:, :5] * generator.normal(0, 0.3, (rows // 10, 5))[user]).sum(1)
    appeal = np.pad(
        (features @ generator.normal(0, 0.2, 20) + own - 2).reshape(-1, SHOWN), ((0, 0), (0, 1))
    )
    chosen = (appeal + generator.gumbel(size=appeal.shape)).argmax(1)[:, None] == np.arange(SHOWN)
    frame = pd.DataFrame(features, columns=FEATURES, copy=False)
    return frame.assign(visit=visit, user=user, chosen=chosen.ravel())


def with_users(source):
    return data.fit(source, **KEYS, user="user").log_likelihood


def evaluated(frame):
    """A fit of the first tenth, evaluated on all rows. About half count as shown."""
    frame = frame.assign(shown=frame.chosen | (frame.index % 2 == 0), propensity=0.5)
    agent = data.fit(frame[: len(frame) // 10], **WITH_ITEMS).agent
    keys = {"shown": "shown", "propensity": "propensity", "duplicates": "keep"}
    return data.evaluate(agent, frame, **keys).log_likelihood


def write(path):
    make_log(1_000_000).to_csv(path, index=False)


def write_parts(folder, parts):
    frame = shop_log(1_000_000)
    for part in range(parts):
        frame.assign(visit=frame.visit + part * len(frame)).to_parquet(folder / f"{part}.parquet")


def measure(name, fit, source):
    source = source if isinstance(source, Path) else source[0](*source[1:])
    with threadpool_limits(1):
        started = time.perf_counter()
        log_likelihood = fit(source)
        seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    row(name, f"{seconds:.2f} s", f"{peak:.2f} GB", f"{log_likelihood:.2f}")


def apart(work, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=work, args=arguments)
    process.start()
    process.join()


def plain():
    apart(measure, "100,000 rows", ours, (make_log, 100_000))
    apart(measure, "1,000,000 rows", ours, (make_log, 1_000_000))
    apart(measure, "the same, xlogit", theirs, (make_log, 1_000_000))
    apart(measure, "the same, 200,000 in one round", ours, (make_log, 1_000_000, 200_000))
    with tempfile.TemporaryDirectory() as folder:
        apart(write, Path(folder, "log.csv"))
        apart(measure, "1,000,000 rows from CSV", ours, Path(folder, "log.csv"))


def items():
    apart(measure, "1,000,000 rows, 100,000 item effects", with_items, (shop_log, 1_000_000))
    apart(measure, "evaluate, 1,000,000 rows", evaluated, (shop_log, 1_000_000))


def users():
    for rows in (100_000, 1_000_000):
        apart(
            measure, f"{rows:,} rows, with {rows // 10:,} users", with_users, (regulars_log, rows)
        )


def large():
    apart(measure, "10,000,000 rows, 100,000 item effects", with_items, (shop_log, 10_000_000))
    with tempfile.TemporaryDirectory() as folder:
        apart(write_parts, Path(folder), 12)
        apart(measure, "12,000,000 rows in passes", with_items, Path(folder))


if __name__ == "__main__":
    header("case", "time", "peak memory", "log-likelihood")
    run_cases(plain=plain, users=users, items=items, large=large)
