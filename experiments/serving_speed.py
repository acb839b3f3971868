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
from torch_mnlb import agents, data, serving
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
def databases(agent=None):
    """By name, a function that starts a new store."""
    agent = agent or fitted()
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
            (sizes,) = execute(shop, "SELECT shown, item_rows, cells FROM mnlb_offers")
            text = "x" * sum(map(len, sizes))
            execute(shop, "CREATE TABLE bare (content TEXT)")
            bare = sql.table("bare", sql.column("content")).insert()

            def insert(shop=shop, bare=bare, text=text):
                with shop.database._engine.begin() as connection:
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
            row(f"{size:,}", f"{100 * size:,}", f"{seconds(write):.1f}", peak_memory(write))


def in_the_file(shop):
    """Bytes, once the write-ahead log is in it."""
    shop.close()
    return shop.database.address.file.stat().st_size


def wide():
    """100 of 300 items, with 384 features each."""
    header("the price", "stored an offer", "peak of Python's memory in `log`, for 200 offers")
    names = [f"e{n}" for n in range(383)]
    items = pd.DataFrame(RNG.normal(size=(300, 383)), columns=names).assign(
        item=range(300), price=1
    )
    keys = {"features": [*names, "price"], "item": "item", "reward": "price", "clock": Clock()}
    with tempfile.TemporaryDirectory() as folder:
        for changes in (False, True):
            shop = serving.Recommender(f"{folder}/{changes}.db", agents.Adaptive(384, 3), **keys)
            sizes = []
            for _ in range(2):
                for _ in range(100):
                    chosen = items.sample(100, random_state=RNG)
                    visit(shop, chosen.assign(price=RNG.random(100)) if changes else chosen)
                sizes.append(in_the_file(shop))
            shop.clock.now += 1800
            peak = peak_memory(partial(shop.log, path=f"{folder}/log.parquet"))
            row("changes" if changes else "stays", f"{np.diff(sizes)[0] / 1e5:.1f} kB", peak)


def million_users():
    """A worker serves flat out, while another process learns every second."""
    agent, users = fitted(), torch.arange(10**6 - 1000)
    table = agent.estimator.users
    table.register(users, users >= 0, 0)
    table.evidence[1 : len(table) + 1].uniform_(0, 0.01)
    header(
        "database",
        "written by a pass of 1,000",
        "offer: median",
        "99th percentile",
        "slowest",
        "slowest in `forget`",
        "`forget`",
    )
    context = multiprocessing.get_context("fork")

    def offers_beside(shop, work, until):
        (other := context.Process(target=work)).start()
        times = []
        while other.is_alive() and len(times) < until:
            times.append(seconds(partial(shop.offer, RECORDS, int(RNG.integers(10**6)))))
        other.kill(), other.join()
        return np.array(times)

    def learn(shop):
        while True:
            shop.learn(), time.sleep(1)

    with databases(agent) as kinds:
        for name, start in kinds:
            shop, size = start(), "SELECT sum(length(content)) FROM mnlb_pieces"
            for user in RNG.integers(10**6, size=1000).tolist():
                shop.offer(RECORDS, user)
            shop.clock.now, before = shop.clock.now + 1800, execute(shop, size)[0][0]
            shop.learn()
            written, start = execute(shop, size)[0][0] - before, shop.clock.now - time.time()
            shop.clock = lambda start=start: start + time.time()
            shop.configure(wait=0)
            times = offers_beside(shop, partial(learn, shop), 10_000)
            began, meanwhile = time.time(), offers_beside(shop, partial(shop.forget, 17), np.inf)
            median = np.median(times)
            ratios = np.array([np.quantile(times, 0.99), times.max(), meanwhile.max()]) / median
            figures = [f"{written / 1e6:.2f} MB", f"{1000 * median:.1f} ms"]
            row(name, *figures, *(f"{r:.1f} times" for r in ratios), f"{time.time() - began:.0f} s")


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.0f} MB"


if __name__ == "__main__":
    cases = one_offer, throughput, a_million, export, wide, million_users
    run_cases(**{case.__name__: case for case in cases})
