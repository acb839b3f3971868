"""The store stays small, and what it keeps comes back exactly."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

from tests.ledger_support import adaptive, after_the_wait, execute, rated
from tests.support import answer, randn
from torch_mnlb import agents, encoders, serving
from torch_mnlb.core import changes
from torch_mnlb.estimators.adaptive.index import Index
from torch_mnlb.serving import files, states


def stored_bytes(shop, column, table):
    return execute(shop, f"SELECT coalesce(sum(length({column})), 0) FROM mnlb_{table}")[0][0]


def test_what_repeats_is_stored_once_and_the_log_has_every_cell(url, clock):
    rng, names = np.random.default_rng(0), [f"e{n}" for n in range(40)]
    items = pd.DataFrame(rng.normal(size=(30, 40)), columns=names).assign(item=range(30))
    shop, sent, sizes = adaptive(url, clock, agents.Adaptive(40, 2), features=names), [], []
    for visit in range(40):
        if visit == 15:  # A change for good is no reason to store a column with each offer.
            items[names] += 1
        sent.append(items.sample(20, random_state=rng).assign(price=rng.random(20)))
        shop.offer(sent[-1])
        sizes.append(
            stored_bytes(shop, "cells", "item_rows") + stored_bytes(shop, "cells", "offers")
        )
    assert max(np.diff(sizes[-10:])) < 20 * 25
    assert after_the_wait(shop) == 40
    np.testing.assert_array_equal(shop.log()[[*names, "price"]], pd.concat(sent)[[*names, "price"]])


def test_a_pass_writes_what_changed_and_a_worker_follows_exactly(url, clock, monkeypatch):
    monkeypatch.setattr(states, "_LEAST_COST", 250_000)
    monkeypatch.setattr(files, "_PIECE", 300_000)
    agent, users = agents.Adaptive(1, 2), torch.arange(10_000)
    agent.estimator.users.register(users, users >= 0, 0)
    shop, sizes = adaptive(url, clock, agent), []
    worker = serving.Recommender(url, clock=clock, timeout=30)
    followed = worker._worker._serving.model.agent
    for number in range(14):
        for user in (number, f"new {number}"):
            offer = worker.offer(rated(), user=user)
        worker.record(offer.ticket, offer.items[0])
        before = stored_bytes(shop, "content", "pieces")
        after_the_wait(shop)
        sizes.append(stored_bytes(shop, "content", "pieces") - before)
    worker._worker.look()
    assert worker._worker._serving.model.agent is followed
    assert np.median(sizes) < 30_000 < 500_000 < max(sizes)
    torch.testing.assert_close(followed.state_dict(), shop.agent.state_dict(), rtol=0, atol=0)
    for version in shop.versions():
        shop.restore(version)
        assert shop.agent.rounds == version.rounds


def test_files_that_no_version_needs_are_deleted(sqlite, clock):
    shop = adaptive(sqlite, clock)
    for _ in range(39):
        shop.offer(rated())
        after_the_wait(shop)
    assert len(execute(shop, "SELECT * FROM mnlb_states")) == len(shop.versions()) == 11
    assert len(execute(shop, "SELECT * FROM mnlb_pieces")) == 1 + 2 * 10


@pytest.mark.parametrize(
    "make",
    [
        lambda: agents.Adaptive(3, 2, max_ids=40, max_users=900, max_pairs=1500, seed=0),
        lambda: agents.Guarded(agents.Adaptive(3, 2, seed=0), 3.0),
        lambda: agents.FineTuned(encoders.Ranker(3, [700]), 2, seed=0),
        lambda: agents.NeuralLinear(
            encoders.MLP(3, 2, [4]), agents.Adaptive(2, 2, seed=0), first_refit=9999
        ),
    ],
    ids=["evicting", "guarded", "fine-tuned", "neural"],
)
def test_a_copy_that_follows_the_changes_is_the_same_agent(make):
    twin = copy.deepcopy(agent := make())
    for step in range(8):
        before, items = changes.Snapshot(agent), randn(200, 5, 3) / 4
        given = {"ids": torch.randint(60, (200, 5)), "user": torch.randint(1500, (200,))}
        offer = agent.select(items, **given)
        agent.update(offer, answer(offer, items.sum(-1)))
        agent.forget_users(given["user"][: step % 3 * 20])
        changes.apply(twin, [before.change_to(agent)])
        torch.testing.assert_close(
            twin.state_dict(), agent.state_dict(), rtol=0, atol=0, equal_nan=True
        )
        assert (
            copy.deepcopy(agent)
            .select(items, **given)
            .items.equal(copy.deepcopy(twin).select(items, **given).items)
        )


def test_the_index_follows_any_change_of_its_keys():
    rng, index, keys = np.random.default_rng(0), Index(), np.zeros(0, np.int64)
    for _ in range(200):
        new = rng.permutation(np.setdiff1d(np.arange(300), keys))
        after = np.concatenate([keys, new])[: rng.integers(250)]
        moved = rng.permutation(len(after))[:9]
        after[moved] = after[moved[::-1]]
        index.renumber(keys, keys := after)
        expected = np.zeros(300, np.int64)
        expected[keys] = np.arange(len(keys)) + 1
        assert index.find(np.arange(300)).tolist() == expected.tolist()
