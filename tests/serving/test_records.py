"""Every kind of agent is served, and records are read as `fit` reads them."""

import time
import uuid

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.ledger_support import Clock, adaptive, after_the_wait, execute, rated
from torch_mnlb import Rules, agents, data, serving
from torch_mnlb.data.columns import embeddings
from torch_mnlb.data.tables import Table
from torch_mnlb.data.tables.small import SmallTable
from torch_mnlb.serving import monitoring
from torch_mnlb.serving.cells import columns_of
from torch_mnlb.simulation.sample_shop import sample_shop

KEYS = {"round": "visit", "choice": "bought", "item": "item", "features": ["stars", "price"]}
KEYS["position"] = False
GREEDY = {"settings": {"radius": 0.0}}


@pytest.fixture(scope="module")
def items():
    table = sample_shop(3000, 0)["items"]
    kind = table.item.str.split("-").str[0]
    extra = {
        "kind": kind,
        "logit": table.stars / 2 - 5,
        "vector": [[x, x * x] for x in table.stars],
    }
    return table.assign(item=[f"{n:03}" for n in range(20)], name=table.item, **extra)


@pytest.fixture(scope="module")
def log(items):
    march = sample_shop(3000, 0)["march"].rename(columns={"item": "name"})
    return march.merge(items).sort_values(["visit", "slot"])


def opened(agent, **keys):
    keys = {"reward": "price", "control": 0} | keys
    return serving.Recommender("sqlite://", agent, clock=Clock(), **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"features": ["stars", "price", "kind", "price:member"], "categorical": ["kind"]},
        {"item_effects": True, "position": "slot", "score": "logit", **GREEDY},
        {"user": "user", "group": "kind", "context": ["member"], **GREEDY},
        {"context": ["member", "user"], "encoder": {"penalty": 10, "trainer": {"max_steps": 3}}},
        {"features": ["vector", "price"], "agent": agents.Greedy},
        {"agent": agents.OFUMNLPlusPlus, "settings": {"norm_bound": 20.0}},
        {"features": ["name", "price"], "text": ["name"], "text_dim": 2},
        {"outside_option": False},
    ],
    ids=["plain", "ids", "personal", "taste", "lists", "paper", "text", "forced"],
)
def test_a_fitted_agent_offers_what_recommend_does_and_its_log_needs_no_keys(
    keys, log, items, request
):
    keys = keys | ({"text_model": request.getfixturevalue("text_model")} if "text" in keys else {})
    forced = "outside_option" in keys
    log = log[log.groupby("visit").bought.transform("max") > 0] if forced else log
    agent = data.fit(log, **KEYS | keys).agent
    shop, shuffled = opened(agent), items[items.columns[::-1]].rename(columns=str.upper)
    expected = data.recommend(agent, items.assign(user="u3", member=1), reward="price")
    for candidates in (items, shuffled.to_dict("records"), items.to_dict("list")):
        offer = shop.offer(candidates, user="u3", context={"member": 1})
        assert offer.items == expected.item.tolist()
        shop.record(offer.ticket, offer.items[0], quantity=2)
    anonymous = shop.offer(items, context={"member": 0})
    shop.record(anonymous.ticket, anonymous.items[-1])
    shop.offer(items, user="u4", context={"member": 0})
    assert (shop.offer([]).items, after_the_wait(shop)) == ([], 6)
    head = getattr(agent, "head", agent)
    assert shop.versions()[-1].rounds == int(head.rounds) + 5 - forced
    result = data.evaluate(shop.agent, shop.log())
    assert result.logged.value * result.rounds == pytest.approx(
        shop.log().eval("bought * price").sum()
    )
    assert result.rounds == 5 - forced


def test_the_learner_makes_the_update_that_tensors_would(items):
    keys = {"features": ["stars", "price"], "item": "item", "score": "logit", "group": "kind"}
    shop, twin = opened(agents.Adaptive(2, 3, seed=0), **keys), agents.Adaptive(2, 3, seed=0)
    items = items.assign(stars=items.stars.mask(items.index % 2 == 0))
    with pytest.warns(UserWarning, match="unknown|empty cells"):
        offer = shop.offer(items, user="u1")
    shop.record(offer.ticket, offer.items[1])
    after_the_wait(shop)
    given = {"ids": data.item_ids(items.item), "groups": data.item_ids(items.kind)}
    given |= {"scores": torch.tensor(items.logit.values), "user": data.item_ids(["u1"])[0]}
    features, places = torch.tensor(items[["stars", "price"]].values), list(map(int, offer.items))
    same = agents.Offer.from_items(features, places, **given)
    with pytest.warns(UserWarning, match="unknown"):
        twin.update(same, places[1])
    torch.testing.assert_close(
        shop.agent.predict(features, **given), twin.predict(features, **given)
    )
    assert shop.agent.diagnostics()["unknown_share"] == pytest.approx(1 / 6)


def test_new_categories_gaps_repeats_and_rules(log, items):
    keys = {"features": ["stars", "price", "kind"], "categorical": ["kind"], "available": "stock"}
    agent = data.fit(log.assign(stock=1), **KEYS | keys).agent
    shop, odd = opened(agent), items.assign(kind="sofa", stars=items.stars.mask(items.index < 9))
    with pytest.raises(ValueError, match="no column 'stock'"):
        shop.offer(items)
    items, odd = items.assign(stock=1), odd.assign(stock=1)
    with pytest.warns(UserWarning, match="sofa|empty cells"):
        assert shop.offer(odd).items == data.recommend(agent, odd, reward="price").item.tolist()
    best = shop.offer(items).items
    thrice = pd.concat([items] * 3).assign(stock=lambda rows: rows.item != best[0])
    rules = Rules(required=torch.arange(60) == 19)
    offered = shop.offer(thrice, rules=rules).items
    assert (offered[0], len(set(offered) - {best[0]})) == ("019", 3)
    for candidates, message in [
        (items.drop(columns="kind"), "no column 'kind'"),
        (items.assign(price=None), "row 0, column 'price': the cell is empty"),
        (items.assign(stars=np.inf), "column 'stars': 'inf' is not a number"),
        (items.assign(user=range(20)), "one offer is for one user"),
        ({"item": ["a"], "price": [1, 2]}, "differ in length"),
    ]:
        with pytest.raises(ValueError, match=message):
            shop.offer(candidates)


def test_an_item_table_and_a_wide_row_serve_as_they_fit(log, items, tmp_path):
    items.drop(columns="vector").to_csv(tmp_path / "items.csv", index=False)
    bare = log.drop(columns=["stars", "price"])
    shop = opened(data.fit(bare, **KEYS, items=tmp_path / "items.csv").agent)
    (tmp_path / "items.csv").unlink()
    assert shop.offer(items[["item"]]).items == shop.offer(items).items
    assert shop.offer(items[["item", "price"]]).items == shop.offer(items).items
    with pytest.raises(ValueError, match="no column 'price'"):  # rather than March's prices
        shop.offer(items[["item", "stars"]])

    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.random((300, 2)), columns=["time.bus", "time.car"])
    wide["mode"] = np.where(wide.diff(axis=1)["time.car"] > rng.logistic(0, 0.2, 300), "bus", "car")
    fit = data.fit(wide, choice="mode", features=["time"], alternatives=["bus", "car"])
    shop = opened(fit.agent, reward=None, capacity=1)
    assert shop.offer([{"time.bus": 0.9, "time.car": 0.1}]).items == ["car"]
    assert (after_the_wait(shop), shop.log().time.tolist()) == (1, [0.9, 0.1])


def test_the_control_group_gets_the_existing_model_or_the_starting_agent(log, items):
    agent = data.fit(log, **KEYS).agent
    by_scores = opened(agent, score="logit", control=1)
    ranked = items.item[np.argsort(-np.exp(items.logit) * items.price)].tolist()
    assert by_scores.offer(items).items == ranked[:3]
    for form in (1 / (1 + np.exp(-items.logit)), items.logit.rank(ascending=False, method="first")):
        best = items.item[items.logit == items.logit.max()].tolist()
        assert by_scores.offer(items.assign(logit=form, price=1)).items[0] in best
    capped = Rules(categories=torch.zeros(20, dtype=torch.long), caps=2)
    assert (
        by_scores.offer(
            items.assign(price=items.price * (items.item != ranked[0])), rules=capped
        ).items
        == ranked[1:3]
    )

    shop = opened(agent, control=1)
    start = shop.offer(items).items
    shop.replace(agents.NoLearning(1, 2), features=["logit"])
    assert (shop.offer(items.drop(columns="name")).items, after_the_wait(shop)) == (start, 2)


def test_an_open_offer_survives_a_new_feature(items):
    shop = opened(agents.Adaptive(1, 2, seed=0), features=["stars"], item="item")
    offer = shop.offer(items[["item", "price", "stars"]])
    shop.replace(shop.agent.with_features(1), features=["stars", "logit"])
    shop.offer(items)
    assert (shop.record(offer.ticket, offer.items[0]), after_the_wait(shop)) == (True, 2)
    assert (shop.agent.dim, shop.agent.rounds, shop.log().logit.isna().sum()) == (2, 2, 20)


def test_small_tables_read_as_others_do():
    pool = [1, 7, -1, 0, 2.5, 7.0, True, None, float("nan"), 1e13, 10**400, 2.0**60, [1, 2], "[1]"]
    pool += [
        "7",
        "007",
        " 7",
        "7.0",
        "a",
        "A",
        "",
        "null",
        "e\u0301",
        "\u00e9",
        "1,5",
        "yes",
        "3 €",
    ]
    rng = np.random.default_rng(0)

    def outcome(table, method, *arguments):
        try:
            return repr(getattr(table, method)(*arguments))
        except ValueError as error:
            return str(error)

    for _ in range(120):
        cells = {"x": [pool[n] for n in rng.integers(len(pool), size=2)], "y": [1, 2]}
        small = SmallTable(cells, "rows")
        usual = Table(small.frame, "rows", 0)
        calls = [(name, "X") for name in ("labels", "categories", "keys", "flags")]
        for call in [*calls, ("labels", "x", True), ("numbers", ["x"]), ("numbers", ["x"], ["x"])]:
            assert outcome(small, *call) == outcome(usual, *call), (cells, call)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ([{"a": 1, "b": 2}, {"b": 4, "a": 3}], {"a": [1, 3], "b": [2, 4]}),
        ([{"a": 1}, {"a": 3, "b": 4}], {"a": [1, 3], "b": [None, 4]}),
        ([{"a": 1}, {"b": 4}], {"a": [1, None], "b": [None, 4]}),
    ],
)
def test_a_key_that_a_record_lacks_is_an_empty_cell(rows, columns):
    assert columns_of(rows) == columns


def test_the_log_holds_each_items_chance_of_being_offered():
    shop = opened(agents.Uniform(1, 2, seed=0), features=["price"], item="item")
    served = shop.offer({"item": list("abcdefgh"), "price": [1] * 8})
    after_the_wait(shop)
    assert served.propensities == shop.log().propensity.dropna().tolist() == [0.25, 0.25]


def test_the_learner_gets_the_numbers_that_were_served(sqlite, clock):
    shop = adaptive(sqlite, clock, agents.Adaptive(2, 4), features=["stars", "price"])
    shop.offer(rated(price=["1.299", "1.450", "2.100", "12,50"]), baseline=[])
    shop.offer(rated(price=["1.299", "1.45", "2.1", "12.5"]), baseline=[])
    assert after_the_wait(shop) == 2
    assert shop.log().price.tolist() == [1299, 1450, 2100, 12.5, 1.299, 1.45, 2.1, 12.5]


def test_the_learner_embeds_no_text_again(log, items, text_model, monkeypatch):
    keys = {
        "features": ["name", "price"],
        "text": ["name"],
        "text_dim": 2,
        "text_model": text_model,
    }
    agent = data.fit(log, **KEYS | keys, **GREEDY).agent
    shops = opened(agent), opened(agent)
    for shop in shops:
        offer = shop.offer(items)
        shop.record(offer.ticket, offer.items[1])
    execute(shops[0], "UPDATE mnlb_offers SET shown = replace(shown, 'vectors', 'other')")
    after_the_wait(shops[0])
    monkeypatch.setattr(embeddings, "embedder_of", None)
    after_the_wait(shops[1])
    torch.testing.assert_close(*(shop.agent.weight for shop in shops))
    assert not shops[1].agent.weight.equal(agent.weight)


def test_a_candidate_with_no_reward_is_left_out_and_counted(sqlite, clock):
    shop = adaptive(sqlite, clock)
    assert sorted(shop.offer(rated(price=[None, 10, "n/a", 10])).items) == ["b", "d"]
    after_the_wait(shop)
    with shop.store.reading() as connection:
        (figures,) = monitoring.history_in(connection, shop.store)
    assert monitoring.since({}, figures)["no_reward_share"] == 0.5


def test_ids_come_back_as_they_were_given_and_users_may_have_any_name(sqlite, clock):
    shop, ids = adaptive(sqlite, clock), [uuid.UUID(int=n) for n in range(4)]
    offers = [shop.offer(rated(item=ids), user=name) for name in ("nat", "Nan", "NaN", np.nan)]
    assert set(offers[0].items) < set(ids)
    shop.record(offers[0].ticket, offers[0].items[0])
    after_the_wait(shop)
    assert shop.log().user.dropna().unique().tolist() == ["nat", "Nan"]
    assert shop.agent.knows_users(data.item_ids(["nat", "Nan", "NaN"])).tolist() == [1, 1, 0]


def test_rules_in_the_shops_own_terms(sqlite, clock):
    shop, items = adaptive(sqlite, clock, agents.Adaptive(1, 3)), rated(brand=["x", "x", "y", None])

    def offered(**rules):
        return "".join(sorted(shop.offer(items, rules=rules).items))

    assert offered(excluded=["a", "c", "in the cart, and no candidate"]) == "bd"
    assert offered(categories="brand", caps=1, required=["a"]) == "acd"
    assert offered(categories="Brand", caps={"x": 0, "z": 1}) == "cd"
    assert offered(excluded=list("abcd")) == ""
    for rules, message in [
        ({"exclude": ["a"]}, "no key 'exclude'"),
        ({"categories": "brnd", "caps": 1}, "no column 'brnd'"),
        ({"required": ["e"]}, "required has 'e'"),
        ({"required": ["a"], "excluded": ["a"]}, "required has 'a'"),
        ({"excluded": "a"}, "must be a list"),
        ({"caps": 1}, "needs rules.categories"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            offered(**rules)


def test_a_wild_reward_and_the_form_of_the_scores_are_learned_as_from_tensors(sqlite, clock):
    shop = adaptive(sqlite, clock, agents.Adaptive(1, 2, radius=0), score="chance")
    twin, items = (
        agents.Adaptive(1, 2, radius=0),
        rated(price=[9999, 9, 10, 11], chance=[0.01, 0.02, 0.04, 0.3]),
    )
    features, rewards, scores = (
        torch.tensor(items[k], dtype=torch.float64) for k in ("stars", "price", "chance")
    )
    offer = twin.select(features[:, None], rewards, scores=scores, ids=data.item_ids(items["item"]))
    assert shop.offer(items).items == [items["item"][n] for n in offer.items if n >= 0]
    twin.update(offer, -1), after_the_wait(shop)
    assert twin.estimator.droughts.any()
    for name in ("droughts", "reader.reading", "mean"):
        torch.testing.assert_close(*(a.estimator.get_buffer(name) for a in (shop.agent, twin)))


class Towers(nn.Module):
    def __init__(self):
        super().__init__()
        self.items = nn.Embedding(4, 2)

    def forward(self, items, session):
        return (self.items(items) * self.items(session).mean(1, keepdim=True)).sum(-1)


def to_inputs(records, context):
    return torch.tensor(records["item"].to_numpy()), torch.tensor(context["session"])


def test_a_fine_tuned_model_is_served_by_processes_that_bring_its_code(url, clock):
    agent, keys = agents.FineTuned(Towers(), 2), {"item": "item", "reward": "price", "control": 0}
    with pytest.raises(TypeError, match="pass inputs="):
        serving.Recommender(url, agent, **keys)
    shop = serving.Recommender(url, agent, inputs=to_inputs, clock=clock, **keys)
    worker = serving.Recommender(url, encoder=Towers(), inputs=to_inputs, clock=clock)
    items, session = rated(item=range(4)), torch.tensor([1])
    expected = agent.select(torch.arange(4), torch.full((4,), 10.0), context=session).items
    assert worker.offer(items, context={"session": [1]}).items == expected.tolist()
    for visit in range(12):
        offer = worker.offer(items, user=f"u{visit}", context={"session": [0, 1][visit // 6 :]})
        worker.record(offer.ticket, offer.items[1])
    assert after_the_wait(shop) == 13
    assert not shop.agent.model.items.weight.equal(agent.model.items.weight)
    served = worker._worker.serving(clock.now, time.monotonic() + 9).model.agent
    assert served.model.items.weight.equal(shop.agent.model.items.weight)
    shop.forget("u1")
    operator = serving.Recommender(url, clock=clock)
    assert operator.compare().visits["agent"] == 13
    with pytest.raises(ValueError, match="your own Towers; pass one as encoder="):
        operator.offer(items)
