"""After `forget`, nothing in the store leads to the user."""

import pytest
import torch

from tests.ledger_support import Clock, adaptive, after_the_wait, everything_in, execute, rated
from torch_mnlb import agents, data, serving
from torch_mnlb.serving import forgetting
from torch_mnlb.simulation.sample_shop import sample_shop

NAME = "someone@example.org"


def traces(shop):
    """Their texts, and the numbers by which the agent knows them."""
    numbers = data.item_ids([NAME, "visitor cookie-4f1"]).numpy()
    wanted = [b"someone", b"cookie-4f1", b"ZX81", b"Acacia", *(n.tobytes() for n in numbers)]
    return [part for part in wanted if part in everything_in(shop)]


def with_visits(url, clock):
    agent, users = agents.Adaptive(1, 2), torch.arange(9000)
    agent.estimator.users.register(users, users >= 0, 0)  # So its versions are stored as changes.
    shop = adaptive(url, clock, agent)
    for who in (
        {"visitor": "cookie-4f1"},
        {"user": "007"},
        {"user": NAME, "visitor": "cookie-4f1"},
    ) * 2:
        theirs = "visitor" in who
        items, context = (
            rated(street=["Acacia Avenue" if theirs else "High Street"] * 4),
            {"postcode": "ZX81" * theirs},
        )
        offer = shop.offer(items, context=context, **who)
        shop.record(offer.ticket, offer.items[0])
        after_the_wait(shop)
    return shop


def test_a_forgotten_user_is_in_no_table_and_no_version(url, clock, tmp_path):
    shop, worker = with_visits(url, clock), serving.Recommender(url, clock=clock)
    still_open = shop.offer(rated(), context={"user": NAME})
    assert len(traces(shop)) == 6
    before = shop.compare()
    shop.forget(NAME)
    assert not traces(shop)
    assert not any(b"someone" in path.read_bytes() for path in tmp_path.iterdir())
    assert (after_the_wait(shop), worker.record(still_open.ticket, still_open.items[0])) == (
        1,
        False,
    )
    assert shop.compare().users["agent"] == before.users["agent"] + 1
    assert shop.log().user.dropna().unique().tolist() == ["007"]
    worker.offer(rated())
    for version in shop.versions()[2:]:
        shop.restore(version)
        assert shop.agent.knows_users(data.item_ids([NAME, "007"])).tolist() == [False, True]
        assert shop.agent.rounds == version.rounds


@pytest.mark.parametrize("then", ["restore", "learn"])
def test_a_forgetting_that_was_cut_off_is_finished_by_others(then, sqlite, clock, monkeypatch):
    shop = with_visits(sqlite, clock)
    with monkeypatch.context() as killed:
        killed.setattr(forgetting, "finish", lambda *_: None)
        shop.forget(NAME)
    assert traces(shop)
    clock.now += 3601
    shop.restore(shop.versions()[-2]) if then == "restore" else shop.learn()
    assert not traces(shop)
    assert not execute(shop, "SELECT * FROM mnlb_to_forget")


def test_two_forgettings_at_once_undo_neither(sqlite, clock, monkeypatch):
    shop, write = with_visits(sqlite, clock), forgetting.states.write

    def overtaken(store, agent, parent=None):
        if parent is None:
            monkeypatch.undo()
            serving.Recommender(sqlite, clock=clock).forget(NAME)
        return write(store, agent, parent)

    monkeypatch.setattr(forgetting.states, "write", overtaken)
    shop.forget("007")
    assert not traces(shop)
    assert data.item_ids(["007"]).numpy().tobytes() not in everything_in(shop)


@pytest.mark.parametrize(
    "keys",
    [
        {"context": ["user"], "encoder": {"penalty": 10, "trainer": {"max_steps": 1}}},
        {"features": ["stars", "price:user"], "categorical": ["user"]},
    ],
    ids=["taste", "category"],
)
def test_a_model_that_knows_its_users_by_name_forgets_too(keys):
    tables = sample_shop(600, 0)
    log = tables["march"].merge(tables["items"])
    log["user"] = [[NAME, "b", "c"][visit % 3] for visit in log.visit.factorize()[0]]
    keys = {
        "round": "visit",
        "choice": "bought",
        "item": "item",
        "features": ["stars", "price"],
    } | keys
    shop = serving.Recommender("sqlite://", data.fit(log, **keys).agent, clock=Clock())
    shop.offer(tables["items"], user=NAME)
    after_the_wait(shop)

    def chances(user):
        return data.recommend(shop.agent, tables["items"].assign(user=user)).probability.tolist()

    others = chances("b")
    shop.forget(NAME)
    assert not traces(shop)
    assert chances(NAME) == chances("a stranger") != chances("b") == others
