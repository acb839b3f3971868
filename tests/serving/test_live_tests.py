"""Who gets what in a live test, and what the agent learns from it."""

import copy

import pytest
import torch

from tests.ledger_support import adaptive, after_the_wait, goods, rated, seen, witnessed
from torch_mnlb import Offer, agents, data, serving

FEATURES, IDS = torch.tensor(rated()["stars"]).double()[:, None], data.item_ids("abcd")


@pytest.mark.parametrize(
    "agent",
    [
        agents.Adaptive(1, 2),
        agents.Adaptive(1, 2, positions=True),
        agents.OFUMNLPlusPlus(1, 2, 3.0),
    ],
    ids=["plain", "two slots", "paper"],
)
def test_the_control_group_gets_the_baseline_and_the_agent_learns_from_it(agent, sqlite, clock):
    shop = adaptive(sqlite, clock, agent, control=1, available="stock")
    items = rated(stock=[1, 1, 0, 1], stars=[0.1, 0.2, 0.3, 0.4], price=[None, 10, 10, 10])
    for page, bought in ((list("dcab"), "c"), (list("dcab"), "b"), (["b"], None), ([], None)):
        offer = shop.offer(items, baseline=page, rules={"excluded": ["d"]})
        assert (offer.items, offer.control) == (page, True)
        if bought:
            shop.record(offer.ticket, bought)
    # With two slots, a purchase from the fourth says nothing about the first two.
    assert (after_the_wait(shop), shop.agent.rounds) == (4, 3 - (agent.slot_effects is not None))
    assert "shop's own page" in str(shop.compare())
    shop.configure(control=0)
    assert shop.offer(items, baseline=list("dcab"), rules={"excluded": ["d"]}).items == ["b"]
    for page, message in ((["e"], "'e', which is not among"), (["b", "b"], "'b' twice")):
        with pytest.raises(ValueError, match=message):
            shop.offer(items, baseline=page)


def test_one_test_never_mixes_two_kinds_of_control(url, clock):
    shop, old = adaptive(url, clock, control=0.5), serving.Recommender(url, clock=clock)
    old.offer(rated())
    shop.offer(rated(), baseline=["a"])
    clock.now += 1
    with pytest.raises(ValueError, match=r"needs baseline=.*start_test"):
        old.offer(rated())
    shop.start_test()
    shop.offer(rated())
    after_the_wait(shop)
    assert [test.control for test in shop.tests()] == ["start", "baseline", "start"]
    assert [sum(shop.compare(test).visits.values()) for test in shop.tests()] == [1, 1, 1]
    assert shop.log().test.unique().tolist() == [1, 2, 3]


def test_each_test_draws_its_own_groups_and_logging_in_changes_none(sqlite, clock):
    shop, groups = witnessed(sqlite, clock=clock, control=0.5), []
    for begin in (lambda: None, shop.start_test, lambda: shop.replace(shop.agent)):
        begin()
        groups.append([shop.offer(goods(), visitor=n).control for n in range(40)])
    assert [shop.offer(goods(), f"u{n}", visitor=n).control for n in range(40)] == groups[2]
    assert groups[0] != groups[1] != groups[2]
    clock.now += 60
    assert (sum(shop.compare().users.values()), sum(shop.compare().visits.values())) == (40, 80)
    with pytest.raises(ValueError, match="no test 4"):
        shop.compare(4)


def test_a_cancelled_page_counts_its_user_and_earns_nothing(shop, clock):
    shop.record(shop.offer(goods(), "a").ticket, "007")
    shop.cancel(shop.offer(goods(), "b").ticket)
    shop.cancel(shop.offer(goods()).ticket)
    assert after_the_wait(shop) == 1
    assert (shop.compare().users["agent"], shop.compare().visits["agent"]) == (3, 1)


def as_stored(**given):
    return Offer.from_items(FEATURES, [0, 1], ids=IDS, **given)


def test_what_was_learned_about_a_visitor_goes_over_to_the_user(sqlite, clock):
    shop, twin = adaptive(sqlite, clock, control=1), agents.Adaptive(1, 2)
    user = data.item_ids(["u17"])[0]
    for _ in range(5):
        shop.record(shop.offer(rated(), visitor="c", baseline=["a", "b"]).ticket, "a")
        twin.update(as_stored(user=user), 0)
        after_the_wait(shop)
    shop.offer(rated(), "u17", visitor="c", baseline=[])
    after_the_wait(shop)
    for who in (user, -1):
        found, expected = (
            agent.predict(FEATURES, ids=IDS, user=who) for agent in (shop.agent, twin)
        )
        torch.testing.assert_close(found, expected)
    assert not shop.agent.knows_users(data.item_ids(["visitor c"]))


def test_merged_users_add_their_evidence():
    agent = agents.Adaptive(1, 2)
    for user, choice in ((1, 0), (2, 1), (3, 0)):
        agent.update(Offer.from_items(FEATURES, [0, 1], ids=IDS, user=user), choice)
    before = copy.deepcopy(agent.estimator)
    agent.merge_users({1: 2, 3: 2, 9: 8})
    for old, new, rows in (
        (before.users, agent.estimator.users, 1),
        (before.pairs, agent.estimator.pairs, 2),
    ):
        torch.testing.assert_close(new.evidence.sum(0), old.evidence.sum(0))
        assert len(new) == rows


def test_a_late_purchase_is_learned_once(url, clock):
    shop, twin = adaptive(url, clock, control=1), agents.Adaptive(1, 2)
    ticket, offer = (shop.offer(rated(), baseline=["a", "b"]).ticket, as_stored())
    after_the_wait(shop), twin.update(offer, -1)
    for item, lesson in (("b", twin.revise), ("a", twin.update)):
        lesson(offer, "ab".index(item))
        for _ in range(2):
            assert (shop.record(ticket, item), shop.learn()) == (False, 0)
            torch.testing.assert_close(shop.agent.estimator.mean, twin.estimator.mean)
    assert (shop.agent.rounds, len(shop.versions())) == (1, 4)


def test_a_late_purchase_corrects_no_agent_that_did_not_learn_its_offer(shop):
    ticket = shop.offer(goods()).ticket
    after_the_wait(shop)
    shop.restore(1)
    shop.record(ticket, "7")
    assert (shop.learn(), seen(shop), shop.compare().revenue["agent"]) == (0, [], 29)
