"""Real processes that are killed, forked and cut off, on both databases."""

import json
import multiprocessing
import os
import random
import resource
import signal
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.ledger_support import Clock, execute, goods, seen, witnessed
from tests.postgres import PASSWORD
from torch_mnlb import agents, serving
from torch_mnlb.serving import versions

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def started(work, *arguments):
    (process := multiprocessing.get_context("fork").Process(target=work, args=arguments)).start()
    return process


def serve(shop, number, journal):
    """Notes what it is about to do, and what was acknowledged."""
    chance = random.Random(number)
    shop.clock = lambda: time.time() + number % 3 - 1
    with journal.open("a", buffering=1) as notes:
        for serial in range(number * 100_000, (number + 1) * 100_000):
            ticket = shop.offer(goods(serial), user=f"u{serial % 50}").ticket
            action = chance.choice(["buy", "buy", "cancel", "leave"])
            notes.write(json.dumps([serial, "leave" if action == "leave" else "unsure"]) + "\n")
            try:
                if action == "buy":
                    action = "buy" if shop.record(ticket, "7") else "late"
                elif action == "cancel":
                    shop.cancel(ticket)
            except ValueError as error:
                assert "too late to cancel" in str(error)  # noqa: PT017
                action = "leave"
            notes.write(json.dumps([serial, action]) + "\n")


def learn(shop, number, _):
    shop.clock = lambda: time.time() + 2 + number % 2 * 0.97
    while True:
        shop.learn()


def test_kills_lose_nothing_and_repeat_nothing(url, tmp_path):
    shop, journal, chance = witnessed(url, wait=2), tmp_path / "journal", random.Random(0)
    shop.offer(goods(-1))  # so that every child inherits a used connection
    jobs, number = [serve, serve, learn, learn], 4
    running = [started(job, shop, n, journal) for n, job in enumerate(jobs)]
    try:
        while number < 24 or (len(shop.versions()) < 4 and number < 200):
            time.sleep(chance.uniform(0, 0.25))
            place, number = chance.randrange(4), number + 1
            running[place].kill()
            running[place].join()
            assert running[place].exitcode == -signal.SIGKILL
            running[place] = started(jobs[place], shop, number, journal)
    finally:
        for process in running:
            process.kill()
            process.join()
    shop.clock = lambda: time.time() + 60
    shop.learn()
    acknowledged = dict(map(json.loads, journal.read_text().splitlines()))
    learned = dict(seen(shop))
    (stored,) = execute(shop, "SELECT count(*) FROM mnlb_offers WHERE state = 'done'")[0]
    assert len(learned) == len(seen(shop)) == stored == shop.compare().visits["agent"]
    assert Counter(acknowledged.values())["buy"] > 10
    slots = {"buy": 1, "late": 1, "leave": -1, "cancel": None}
    sure = {serial: slots[action] for serial, action in acknowledged.items() if action in slots}
    assert {serial: learned.get(serial) for serial in sure} == sure
    log = shop.log()
    assert shop.compare().revenue["agent"] * stored == pytest.approx(log.bought @ log.price)


def test_a_learner_that_comes_second_learns_nothing_twice(url, monkeypatch):
    shop, commit = witnessed(url, clock=(clock := Clock())), versions.Follower.commit
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda serial: shop.offer(goods(serial)), range(20)))
    clock.now += 60

    def overtaken(*arguments):
        monkeypatch.undo()
        assert serving.Recommender(url, clock=clock).learn() == 20
        return commit(*arguments)

    monkeypatch.setattr(versions.Follower, "commit", overtaken)
    assert (shop.learn(), sorted(seen(shop))) == (0, [[serial, -1] for serial in range(20)])


def test_workers_that_start_together_or_fork_draw_their_own_numbers(url):
    items = {"item": range(50), "x": [n / 50 for n in range(50)]}

    def work(shop=None):
        shop = shop or serving.Recommender(
            url, agents.Uniform(1, 5, seed=0), features=["x"], control=0
        )
        shop.offer(items)
        return shop

    starters = [started(work) for _ in range(3)]
    shop = work()
    for process in [*starters, *(started(work, shop) for _ in range(2))]:
        process.join()
        assert process.exitcode == 0
    assert len(set(execute(work(shop), "SELECT shown FROM mnlb_offers"))) == 7


def test_calls_fail_with_the_cause_while_the_server_is_down(server):
    shop = witnessed(server.new_database(), clock=(clock := Clock()))
    ticket = shop.offer(goods()).ticket
    shop.record(ticket, "7")
    server.crash()
    try:
        assert "does not answer" in shop.health().reasons[0]
        for call in (lambda: shop.offer(goods()), lambda: shop.record(ticket, "007"), shop.learn):
            with pytest.raises(serving.StoreError, match=r"shop:\*\*\*@.*connection"):
                call()
    finally:
        server.start()
    shop.offer(goods(1))
    server.crash()
    server.start()  # between two calls, it goes unnoticed
    clock.now += 60
    assert (shop.learn(), seen(shop)) == (2, [[0, 1], [1, -1]])


@contextmanager
def no_room(shop, request):
    """Whoever writes the database's files can write no byte more."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if shop.database.is_sqlite:
        resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
    else:
        (backend,) = execute(shop, "SELECT pg_backend_pid()")[0]
        request.getfixturevalue("server").run("prlimit", f"--pid={backend}", "--fsize=1:")
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_loses_nothing(url, request):
    shop = witnessed(url, clock=(clock := Clock()))
    ticket = shop.offer(goods()).ticket
    for call, seconds in ((lambda: shop.record(ticket, "7"), 0), (shop.learn, 60)):
        clock.now += seconds
        with pytest.raises(serving.StoreError, match=r"disk|too large"), no_room(shop, request):
            call()
        if not shop.database.is_sqlite:
            shop.close()  # the limit is that of the connection's process
        for _ in range(300):  # it restarts itself if it could not write its journal
            try:
                assert call() == 1
                break
            except serving.StoreError:
                time.sleep(0.1)
    assert seen(shop) == [[0, 1]]


@pytest.mark.parametrize(
    "address",
    [
        "postgresql://shop:{}@/shop?host={}",
        "postgresql:///shop?password={}&host={}",
        "postgresql://shop:a@{}@/shop?host={}",
        "postgresql://shop:{}/shop?host={}",
        "postgresql:/shop:{}@/shop?host={}",
        "oracle://shop:{}@/shop?host={}",
    ],
)
def test_no_error_holds_the_password(address, tmp_path, cli):
    address = address.format(PASSWORD, tmp_path)
    with pytest.raises((ValueError, serving.StoreError)) as failure:
        serving.Recommender(address)
    assert PASSWORD not in "".join(traceback.format_exception(failure.value))
    for words in (["learn", f"store={address}"], ["report", f"--store={address}"]):
        with pytest.raises(SystemExit, match="error: ") as failure:
            cli(*words)
        assert PASSWORD not in str(failure.value)
    assert os.listdir(tmp_path) in ([], ["outputs"])
