"""No page waits beyond its timeout, and forks, poolers and failovers do no harm."""

import ctypes
import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from urllib.parse import quote

import psycopg
import pytest
import torch

from tests import postgres
from tests.conftest import existing
from tests.ledger_support import adaptive, after_the_wait, execute, goods, rated, seen, witnessed
from torch_mnlb import agents, serving
from torch_mnlb.serving import database

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


@contextmanager
def held_up(url):
    if url.startswith("sqlite"):
        with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as other:
            other.execute("BEGIN IMMEDIATE")
            yield
    else:
        with psycopg.connect(url) as other:
            other.execute("LOCK TABLE mnlb_offers, mnlb_recommenders")
            yield


def all_give_up(shop, ticket):
    """A call that went on waiting would never return, since the hold-up lasts until they have."""
    calls = [lambda: shop.offer(goods(9)), lambda: shop.record(ticket, "7")]
    calls += [lambda: shop.refund(ticket, "7"), lambda: shop.cancel(ticket)]
    with ThreadPoolExecutor(4) as threads:
        for failure in [threads.submit(call) for call in calls]:
            assert isinstance(failure.exception(60), serving.StoreError)


def test_a_locked_database_gives_an_error_and_what_failed_is_not_stored_later(url, clock):
    ticket = witnessed(url, clock=clock).offer(goods()).ticket
    shop = serving.Recommender(url, clock=clock, timeout=0.2)
    with held_up(url):
        clock.now += 5
        all_give_up(shop, ticket)
        assert not shop.health().ok
    shop.database.timeout = 30
    shop.offer(goods(1))
    assert (after_the_wait(shop), seen(shop), shop.health().ok) == (2, [[0, -1], [1, -1]], True)


@contextmanager
def frozen(shop):
    """The server's process behind the connection that the pool gives out next."""
    ((backend,),) = execute(shop, "SELECT pg_backend_pid()")
    os.kill(backend, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(backend, signal.SIGCONT)


def test_a_frozen_server_gives_an_error_and_then_a_new_connection(server, clock):
    shop = witnessed(url := server.new_database(), clock=clock)
    ticket, shop.database.timeout = shop.offer(goods()).ticket, 0.7
    with frozen(shop):
        with pytest.raises(serving.StoreError, match=r"timeout of 0\.7 s"):
            shop.record(ticket, "007")
        assert shop.record(ticket, "7")
    serving.Recommender(url).configure(control=1)
    with frozen(shop):  # Now it is the look for new settings that hangs.
        clock.now += 5
        assert not shop.offer(goods(1)).control
        time.sleep(1)
        assert shop.offer(goods(2)).control
    assert (after_the_wait(shop), seen(shop)) == (3, [[0, 1], [1, -1], [2, -1]])


def test_a_paused_holder_loses_its_lock(server, clock, monkeypatch):
    monkeypatch.setattr(database, "_SECONDS_IDLE", 0.2)
    paused = witnessed(url := server.new_database(), clock=clock)
    paused.offer(goods())
    with pytest.raises(serving.StoreError), paused.store.locked() as locked:  # noqa: PT012
        monkeypatch.undo()
        assert after_the_wait(serving.Recommender(url, clock=clock)) == 1
        paused.store.settings(locked)


def test_through_a_pooler(server, clock):
    existing(postgres.pgbouncer(), "PgBouncer")
    with postgres.pooler(server, server.new_database()) as url:
        workers = [witnessed(url, clock=clock, timeout=30) for _ in "ab"]
        for shop in workers * 10:
            shop.record(shop.offer(goods()).ticket, "7")
        assert (after_the_wait(workers[0]), workers[1].compare().revenue["agent"]) == (20, 29)


def test_of_several_hosts_the_writable_one_is_found(server, clock):
    url = server.new_database()
    name, folder = url.split("/")[3].split("?")[0], server.folder
    with postgres.running() as other:
        with psycopg.connect(other.new_database(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
            connection.execute(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
        hosts = ",".join(quote(str(host), "") for host in ("/nowhere", other.folder, folder))
        witnessed(f"postgres://shop:{postgres.PASSWORD}@{hosts}/{name}", clock=clock).offer(goods())
    assert after_the_wait(serving.Recommender(url, clock=clock)) == 1


def test_a_database_that_is_not_utf8_is_refused(server):
    with pytest.raises(ValueError, match=r"encoding LATIN1.*UTF8"):
        witnessed(server.new_database("ENCODING 'LATIN1' TEMPLATE template0"))


def in_a_child(fork, work):
    if not (child := fork()):
        signal.alarm(60)
        try:
            work()
            os._exit(0)
        finally:
            os._exit(1)
    return child


def test_a_fork_from_c_gets_its_own_connections(url, clock):
    """Such a fork hangs if another thread wants the GIL, so its parent is a process with none."""
    shop = witnessed(url, clock=clock, timeout=30)

    def offering():
        for _ in range(20):
            shop.offer(goods())

    def parent():
        shop.offer(goods())
        while len(sys._current_frames()) > 1:
            time.sleep(0.01)
        children = [in_a_child(ctypes.PyDLL(None).fork, offering) for _ in "ab"]
        offering()
        shop.close()
        assert [os.waitpid(child, 0)[1] for child in children] == [0, 0]

    assert (os.waitpid(in_a_child(os.fork, parent), 0)[1], after_the_wait(shop)) == (0, 61)


def test_a_fork_while_another_thread_waits_for_the_database(url, clock):
    shop = witnessed(url, clock=clock, timeout=30)
    shop.offer(goods())
    with held_elsewhere(url):
        (waiting := threading.Thread(target=shop.offer, args=(goods(1),))).start()
        time.sleep(0.1)
        child = in_a_child(os.fork, lambda: shop.offer(goods(2)))
    waiting.join()
    assert (os.waitpid(child, 0)[1], after_the_wait(shop)) == (0, 3)


@contextmanager
def held_elsewhere(url):
    """By another process, since a child would inherit the holder's connection."""
    (ready, tell), (done, release) = os.pipe(), os.pipe()

    def hold():
        with held_up(url):
            os.write(tell, b".")
            os.read(done, 1)

    holder = in_a_child(os.fork, hold)
    os.close(tell)  # Otherwise we would wait for ever for a holder that has failed.
    assert os.read(ready, 1)
    yield
    os.write(release, b".")
    os.waitpid(holder, 0)


PRELOADED = """
import os, signal, sys, torch
from torch_mnlb import serving
torch.set_num_threads(2)
shop = serving.Recommender(sys.argv[1], timeout=60)
torch.ones(10**6).exp()
if not os.fork():
    signal.alarm(100)
    shop.offer({"item": list("ab"), "stars": [1, 2], "price": [1, 1]}, user="u17")
    shop.learn()
    os._exit(0)
sys.exit(os.wait()[1] > 0)
"""


def test_a_preloaded_worker_does_not_hang_in_torchs_threads(sqlite):
    agent, users = agents.Adaptive(1, 2), torch.arange(20_000)
    agent.estimator.users.register(users, users >= 0, 0)
    adaptive(sqlite, time.time, agent, wait=0)
    plain = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    subprocess.run([sys.executable, "-c", PRELOADED, sqlite], env=plain, check=True)


def test_health_says_when_the_learner_is_behind(sqlite, clock):
    shop = adaptive(sqlite, clock)
    shop.offer(rated())
    clock.now += 1060
    assert (shop.health().lag_seconds, bool(shop.health())) == (1000, False)
    assert (shop.learn(), shop.health()) == (1, (True, [], 0))
