"""Nothing that is passed is ignored in silence, and a restart undoes nothing."""

import pandas as pd
import pytest

from tests.ledger_support import adaptive, after_the_wait, rated
from torch_mnlb import agents, serving


def earned(shop, candidates):
    offer = shop.offer(candidates)
    shop.record(offer.ticket, offer.items[0])
    after_the_wait(shop)
    return shop.log().amount.max()


def test_an_argument_takes_effect_only_when_it_has_changed(url, clock):
    shop = adaptive(url, clock, control=0.05)
    shop.configure(control=1, wait=5, reward="margin", capacity=1)
    shop.restore(1)
    restarted = adaptive(url, clock, control=0.05)
    assert (restarted.store.settings().share, restarted.store.settings().wait) == (1, 5)
    assert earned(restarted, rated(margin=[3] * 4)) == 3
    changed = adaptive(url, clock, control=0, reward="profit")
    assert (
        earned(changed, rated(profit=[4] * 4)),
        len(changed.offer(rated(profit=[4] * 4)).items),
    ) == (4, 1)
    assert [test.share for test in changed.tests()] == [0.05, 1, 0]


def test_an_agent_that_the_store_never_had_is_refused(sqlite, clock):
    shop = adaptive(sqlite, clock)
    shop.offer(rated())
    after_the_wait(shop)
    greedy = agents.Adaptive(1, 2, radius=0)
    for refused in ({"agent": greedy, "wait": 7}, {"features": ["price"], "wait": 7}):
        with pytest.raises(ValueError, match="replace"):
            adaptive(sqlite, clock, **refused)
    assert shop.store.settings().wait == 60
    serving.Recommender(sqlite, shop.agent)
    shop.replace(greedy)
    assert [adaptive(sqlite, clock, agent).agent.radius for agent in (greedy, None)] == [0, 0]


def test_items_are_updated_for_good_and_a_requests_price_wins(sqlite, clock, tmp_path, cli):
    table = pd.DataFrame(rated(stock=[1] * 4))
    shop = adaptive(sqlite, clock, items=table, available="stock")
    assert earned(shop, {"item": list("abcd"), "price": [7] * 4}) == 7
    (tmp_path / "new.csv").write_text("Item;Price;Stock\na;12,50;yes\nb;13;no\n")
    cli("configure", f"store={sqlite}", "items=new.csv")
    shop.update_items(pd.DataFrame({"item": ["e"], "stars": [5], "price": [11], "stock": [True]}))
    shop.restore(1)
    restarted = adaptive(sqlite, clock, items=table, available="stock")
    assert earned(restarted, {"item": ["a", "b"]}) == 12.5
    assert [restarted.offer({"item": ["b", item]}).items for item in "ce"] == [["c"], ["e"]]
    for bad, message in ((table[["item"]], "none of the columns"), (pd.concat([table] * 2), "'a'")):
        with pytest.raises(ValueError, match=message):
            shop.update_items(bad)
    shop.configure(available=False)
    assert shop.offer({"item": ["b"]}).items == ["b"]


def test_the_command_changes_one_recommender(sqlite, clock, cli, capsys):
    home, cart = adaptive(sqlite, clock), adaptive(sqlite, clock, name="cart")
    cli("configure", f"store={sqlite}", "name=cart", "control=0.5", "start_test=true")
    cli("configure", f"store={sqlite}", "name=cart", "start_test=true", "+keys.capacity=1")
    assert "In test 3 the control group, 50% of users" in capsys.readouterr().out
    assert (home.tests(), cart.tests(), home.agent.capacity, cart.agent.capacity) == (
        [1],
        [1, 2, 3],
        2,
        1,
    )
