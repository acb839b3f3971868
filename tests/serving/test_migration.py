"""A store of schema 1 opens whole. Never regenerate its fixture."""

import json
import multiprocessing
import os
import shutil
import sqlite3
from contextlib import closing

import psycopg
import pytest

from tests.ledger_support import Clock, after_the_wait, everything_in, execute
from tests.support import ROOT, read_json
from torch_mnlb import agents, serving
from torch_mnlb.migrations import schema_1

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
FOLDER = ROOT / "tests/fixtures/store_1"
EXPECTED = read_json(FOLDER / "expected.json")


def old_rows(query):
    with closing(sqlite3.connect(f"file:{FOLDER}/shop.db?immutable=1", uri=True)) as old:
        return old.execute(query).fetchall()


@pytest.fixture
def old_store(url):
    """In PostgreSQL, it has the same tables and rows, with the types that schema 1 had there."""
    if url.startswith("sqlite"):
        shutil.copyfile(FOLDER / "shop.db", url.removeprefix("sqlite:///"))
        return url
    with psycopg.connect(url) as server:
        for kind, name, text in old_rows(
            "SELECT type, name, sql FROM sqlite_master WHERE sql > ''"
        ):
            text = text.replace("DOUBLE", "DOUBLE PRECISION").replace("BLOB", "BYTEA")
            server.execute(text.replace("id INTEGER", "id BIGSERIAL"))
            flags = [column[2] == "BOOLEAN" for column in old_rows(f"PRAGMA table_info({name})")]
            for row in old_rows(f"SELECT * FROM {name}") if kind == "table" else ():
                cells = [
                    bool(cell) if flag else cell for cell, flag in zip(row, flags, strict=True)
                ]
                server.execute(f"INSERT INTO {name} VALUES ({','.join(['%s'] * len(row))})", cells)
    return url


def test_it_opens_whole_and_goes_on(old_store):
    shop = serving.Recommender(old_store, clock=Clock(EXPECTED["now"]))
    assert shop.compare().revenue == pytest.approx(EXPECTED["revenue"])
    assert shop.agent.weight.tolist() == pytest.approx(EXPECTED["weight"])
    assert shop.versions() == [number for (number,) in old_rows("SELECT number FROM mnlb_versions")]
    assert shop.record(*EXPECTED["open"])
    groups = dict(old_rows("SELECT user_name, control FROM mnlb_offers WHERE user_name > ''"))
    assert {user: shop.offer(EXPECTED["candidates"], user).control for user in groups} == groups
    assert (after_the_wait(shop), shop.tests()) == (1 + len(groups), [1])
    log, result = shop.log(), shop.compare()
    assert log.bought.sum() == EXPECTED["bought"] + 1
    assert sum(result.users.values()) == log.user.fillna(log.ticket).nunique()
    assert sum(result.revenue[k] * result.visits[k] for k in result.visits) == log.amount.sum()
    (cells,) = old_rows("SELECT candidates FROM mnlb_offers WHERE id = 1")[0]
    assert log[list(json.loads(cells))].head(4).to_dict("list") == json.loads(cells)
    shop.forget(user := max(groups))
    assert f"|{user}|".encode() not in everything_in(shop)


def test_the_program_that_started_it_still_opens_it(old_store):
    keys = {"features": ["stars", "price"], "item": "item", "reward": "price"}
    assert serving.Recommender(old_store, agents.Adaptive(2, 2), **keys).agent.rounds > 0
    with pytest.raises(ValueError, match="replace"):
        serving.Recommender(old_store, agents.Adaptive(2, 3), **keys)


def test_it_migrates_once_though_one_worker_is_killed_and_two_start_together(old_store):
    def killed_halfway():
        schema_1._Upgrade._totals = lambda *_: os._exit(9)
        serving.Recommender(old_store)

    context = multiprocessing.get_context("fork")
    for work, count, code in (
        (killed_halfway, 1, 9),
        (lambda: serving.Recommender(old_store), 2, 0),
    ):
        workers = [context.Process(target=work) for _ in range(count)]
        [worker.start() for worker in workers], [worker.join() for worker in workers]
        assert [worker.exitcode for worker in workers] == [code] * count
    shop = serving.Recommender(old_store, clock=Clock(EXPECTED["now"]))
    assert execute(shop, "SELECT count(*) FROM mnlb_offers") == old_rows(
        "SELECT count(*) FROM mnlb_offers"
    )
    assert shop.compare().revenue == pytest.approx(EXPECTED["revenue"])
