"""What `Recommender` costs, on both databases. Usage: serving_speed.py [CASE ...]

A request has 100 records of five columns, a user and a context. The agent is a fitted `Adaptive`
with item effects, a category, scores and users. The server is local, and both databases sync.
"""

import multiprocessing
import statistics
import tempfile
import time
import tracemalloc
from contextlib import contextmanager
from functools import partial
from itertools import count

import numpy as np
import pandas as pd
import sqlalchemy as sql
import torch
from common import header, row, run_cases

from tests import postgres
from tests.ledger_support import Clock, execute
from torch_mnlb import data, serving
from torch_mnlb.serving.schema import offers

RNG, VISITS = np.random.default_rng(0), count()
ITEMS = pd.DataFrame(
    {"item": [f"sku-{n}" for n in range(100)], "stars": RNG.integers(25, 51, 100) / 10}
)
ITEMS = ITEMS.assign(price=RNG.lognormal(3.5, 0.5, 100).round(2), brand=RNG.choice([*"abcde"], 100))
ITEMS["logit"] = ITEMS.stars / 2 - 5 + RNG.normal(0, 0.3, 100)
RECORDS = ITEMS.to_dict("records")


def fitted():
    log = ITEMS.iloc[np.arange(30_000) * 37 % 100].assign(visit=np.arange(30_000) // 3)
    log = log.assign(bought=RNG.random(len(log)) < np.exp(log.logit), user=log.visit % 500)
    keys = {"features": ["stars", "price", "brand"], "categorical": ["brand"], "item": "item"}
    keys |= {"score": "logit", "user": "user", "item_effects": True}
    return data.fit(log, round="visit", choice="bought", **keys).agent


@contextmanager
def databases():
    """By name, a function that starts a new store."""
    agent = fitted()
    with postgres.running() as server, tempfile.TemporaryDirectory() as folder:

        def start(url):
            return serving.Recommender(url(), agent, reward="price", control=0, clock=Clock())

        in_folder = partial(start, lambda: f"sqlite:///{folder}/{next(VISITS)}.db")
        yield {"SQLite": in_folder, "PostgreSQL": partial(start, server.new_database)}.items()


def visit(shop, candidates=RECORDS):
    return shop.offer(candidates, user=f"u{next(VISITS) % 5000}", context={"page": "home"})


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def in_turns(*works, turns=20, burst=25):
    """Each one's median time."""
    times = [[seconds(work) for work in works for _ in range(burst)] for _ in range(turns)]
    return np.median(np.reshape(times, (turns, len(works), burst)), (0, 2))


def one_offer():
    header("database", "insert", "select", "offer, of dicts", "ratio", "of a DataFrame", "ratio")
    with databases() as kinds:
        for name, start in kinds:
            shop = start()
            visit(shop)
            text = "".join(
                execute(shop, "SELECT shown, item_names, candidates FROM mnlb_offers")[0]
            )
            execute(shop, "CREATE TABLE bare (content TEXT)")
            bare, engine = sql.table("bare", sql.column("content")).insert(), shop.database._engine
            engine = engine if name == "SQLite" else sql.create_engine(engine.url)

            def insert(engine=engine, bare=bare, text=text):
                with engine.begin() as connection:
                    connection.execute(bare, {"content": text})

            columns = pd.get_dummies(ITEMS[["stars", "price", "brand"]]).to_numpy(float)
            features, scores = torch.tensor(columns), torch.tensor(ITEMS.logit.values)
            given = {"scores": scores, "ids": data.item_ids(ITEMS.item), "user": torch.tensor(3)}
            prices = features[:, 1].clone()
            select = partial(shop.agent.select, features, prices, **given, propensities=True)
            times = in_turns(insert, select, partial(visit, shop), partial(visit, shop, ITEMS))
            shown, ratios = [f"{1000 * t:.2f} ms" for t in times], times[2:] / times[:2].sum()
            row(name, *shown[:3], f"{ratios[0]:.1f}", shown[3], f"{ratios[1]:.1f}")


def traffic(shop, visits):
    """The time of each offer, and of each purchase, which one visit in twenty makes."""
    offering, recording = [], []
    for number in range(visits):
        started = time.perf_counter()
        offer = visit(shop)
        offering.append(time.perf_counter() - started)
        if number % 20 == 0:
            recording.append(seconds(partial(shop.record, offer.ticket, offer.items[0])))
    shop.clock.now += 1800
    return offering, recording


def throughput():
    def work(shop, done, until):
        visit(shop)
        time.sleep(max(until - 5 - time.time(), 0))
        while time.time() < until:
            visit(shop)
            done.value += 1

    header("database", "offers a second, one worker", "two", "learned a second", "in workers")
    context = multiprocessing.get_context("fork")
    with databases() as kinds:
        for name, start in kinds:
            shop, rates = start(), []
            traffic(shop, 100), shop.learn()
            for workers in (1, 2):
                counts, until = [context.RawValue("q") for _ in range(workers)], time.time() + 6
                busy = start()
                processes = [context.Process(target=work, args=(busy, n, until)) for n in counts]
                [process.start() for process in processes], [p.join() for p in processes]
                rates.append(sum(done.value for done in counts) / 5)
            ratios, learned = [], []
            for _ in range(3):
                offering = sum(traffic(shop, 10_000)[0])
                learned.append(10_000 / (learning := seconds(shop.learn)))
                ratios.append(offering / learning)
            rates.append(statistics.median(learned))
            row(name, *(f"{rate:,.0f}" for rate in rates), f"{statistics.median(ratios):.1f}")


def grown(shop, size):
    """By copies of a thousand learned offers, each for users of its own."""
    traffic(shop, 1000), shop.learn()
    names = ", ".join(name for name in offers.c.keys() if name not in ("id", "user_name"))  # noqa: SIM118
    for copy in range(1, size // 1000):
        user = f"user_name || '-{copy}'"
        copies = f"SELECT {user}, {names} FROM mnlb_offers WHERE id <= 1000"
        execute(shop, f"INSERT INTO mnlb_offers (user_name, {names}) {copies}")
    return shop


def a_million():
    header("a million stored offers, against a thousand", "offer", "record", "learn")
    with databases() as kinds:
        for name, start in kinds:
            shops, turns = (grown(start(), 10**6), grown(start(), 1000)), []
            for _ in range(15):
                turns.append([[*map(np.median, traffic(s, 100)), seconds(s.learn)] for s in shops])
            large, small = np.median(turns, 0)
            row(name, *(f"{ratio:.2f}" for ratio in large / small))


def export():
    header("offers", "rows written", "seconds", "peak of Python's memory")
    with databases() as kinds, tempfile.TemporaryDirectory() as folder:
        for size in (2000, 20_000):
            write = partial(grown(dict(kinds)["SQLite"](), size).log, path=f"{folder}/log.parquet")
            spent = seconds(write)
            tracemalloc.start()
            write()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            row(f"{size:,}", f"{100 * size:,}", f"{spent:.1f}", f"{peak / 1e6:.0f} MB")


if __name__ == "__main__":
    run_cases(one_offer=one_offer, throughput=throughput, a_million=a_million, export=export)
