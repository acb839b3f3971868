"""Ordinary logs on which a fit or a verdict could mislead."""

import numpy as np
import pandas as pd
import pytest

from tests.ledger_support import Clock
from tests.logs import FEATURES, KEYS, POLICY, catalogue, chances, log_of, random_log
from torch_mnlb import agents, data, serving
from torch_mnlb.tracking import evaluation_report


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def shop():
    items, utility = catalogue(rng := np.random.default_rng(1))
    agent = data.fit(random_log(rng, items, utility, 10_000), **FEATURES, agent=agents.Greedy).agent
    return items, utility, agent, data.recommend(agent, items, reward="price").item.tolist()


def worth(items, utility, offer, slots=0):
    places = pd.Index(items.item).get_indexer(offer)
    return chances(utility[places] + slots) @ items.price.values[places]


def test_with_no_propensities_there_is_no_verdict(shop, rng):
    items, utility, agent, _ = shop
    result = data.evaluate(
        agent, random_log(rng, items, utility, 5000), items=items, reward="price"
    )
    assert (result.verdict, result.gain.value > 0) == ("cannot tell", True)
    figures = result.figures()
    assert figures["gain"]["lower"] is figures["estimates"]["model"]["upper"] is None
    assert "control group" in result.cautions[0]
    assert f"model: {result.gain.value:+.3g}\n" in evaluation_report.text(result)


@pytest.mark.parametrize("kind", ["fitted", "upside down", "none"])
def test_slots_and_rivals_count_whatever_the_agents_model(shop, rng, kind):
    """Half the visits buy, and the first slot is worth far more than the last."""
    items, utility, agent, _ = shop
    utility, slots = utility + 1 + rng.normal(0, 0.5, len(items)), np.array([0, -1, -2.0])
    if kind != "fitted":
        agent = agents.Greedy(2, 2)
        agent.weight[0] = -1.0 * (kind == "upside down")
    shown = np.argsort(rng.random((30_000, len(items))))[:, :3]
    log = log_of(rng, items, shown, utility[shown] + slots, 10**6, propensity=0.25)
    keys = FEATURES | POLICY | {"items": items, "position": "slot"}
    result = data.evaluate(agent, log.assign(slot=log.index % 3), **keys)
    offer = data.recommend(agent, items, reward="price", features=FEATURES["features"]).item
    truth = worth(items, utility, offer, slots[: len(offer)])
    robust = result.estimates["doubly_robust"]
    assert abs(robust.value - truth) < 1.3 * (robust.upper - robust.value) < 0.15 * truth
    assert not result.estimates["ips"].lower < truth < result.estimates["ips"].upper
    assert result.verdict == ("better" if truth > result.logged.value else "worse")
    assert evaluation_report.text(result).count("none: ") == 3


def test_the_logged_policy_itself_gains_exactly_nothing(shop, rng):
    items, utility, agent, _ = shop
    log = random_log(rng, items[:1], utility[:1], 500, k=1, first=10**6)
    result = data.evaluate(agent, log, items=items[:1], capacity=1, **POLICY)
    assert result.gain == pytest.approx((0, 0, 0), abs=1e-9)  # the two policies are the same


def test_both_policies_are_valued_at_the_logs_prices(shop, rng):
    items, utility, agent, _ = shop
    log = random_log(rng, items, utility, 5000, first=10**6)
    dearer = items.assign(price=items.price * 2)
    right, got = (data.evaluate(agent, log, items=table, **POLICY) for table in (items, dearer))
    assert (got.gain, right.notes) == (pytest.approx(right.gain), [])
    assert "'price' differs from the DataFrame for 12 item(s)" in got.notes[0]
    assert "'price' differs" in data.fit(log, **FEATURES, items=dearer).notes[0]
    with pytest.warns(UserWarning, match="'price' differs"):
        data.recommend(agent, items, items=dearer, item="item")


@pytest.mark.parametrize("stretch", [(0.2, 1), (0, 0.6), (0.3, 0.7)])
def test_an_item_that_is_gone_for_a_while_is_named_with_its_share(shop, rng, stretch):
    items, utility, agent, offer = shop
    log = random_log(rng, items, utility, 10_000, first=10**6)
    during = ((log.visit - 10**6) / 10_000).between(*stretch)
    log = log[~log.visit.isin(log.visit[during & (log.item == offer[0])])].sample(
        frac=1, random_state=0
    )
    result = data.evaluate(agent, log, items=items, reward="price")
    (text,) = (text for text in result.cautions + result.notes if "missing from a stretch" in text)
    others = data.recommend(agent, items[items.item != offer[0]], reward="price").item
    absent = ((log.visit - 10**6) / 10_000).between(*stretch).mean()
    loss = absent * (worth(items, utility, offer) - worth(items, utility, others))
    assert text.startswith("1 item(s)")
    assert f"'{offer[0]}' from" in text
    assert float(text.split("About ")[1].split("%")[0]) == pytest.approx(
        100 * loss / result.gain.value, rel=0.4
    )


def test_rounded_survey_weights_are_asked_about_and_get_their_errors(shop, rng):
    log = random_log(rng, shop[0], shop[1] + 2, 500, first=10**6)
    weights, keys = rng.uniform(50, 150, 500).repeat(2), FEATURES | {"weight": "w"}
    right, rounded = data.fit(log.assign(w=weights), **keys), log.assign(w=weights.round())
    with pytest.raises(ValueError, match=r"data.weight_kind"):
        data.fit(rounded, **keys)
    counted = data.fit(rounded, **keys, weight_kind="frequency")
    got = data.fit(rounded, **keys, weight_kind="survey")
    pd.testing.assert_frame_equal(got.coefficients, right.coefficients, rtol=0.02)
    assert counted.coefficients.std_error["stars"] < got.coefficients.std_error["stars"] / 8
    agents_error = got.agent.estimator.covariance_root()[0].norm().item()
    assert agents_error == pytest.approx(got.coefficients.std_error["stars"], rel=0.2)
    survey, exact = (
        data.evaluate(shop[2], part, weight="w", weight_kind=kind).logged
        for part, kind in ((rounded, "survey"), (log.assign(w=weights), "auto"))
    )
    assert survey == pytest.approx(exact, rel=0.01)


def test_units_are_not_visits(shop, rng):
    items, utility, _, _ = shop
    logs = [random_log(rng, items, utility, 10_000, first=first) for first in (0, 10**6)]
    march, april = (log.assign(bought=log.bought * rng.integers(1, 4, len(log))) for log in logs)
    with pytest.raises(ValueError, match="counts=units"):
        data.fit(march, **FEATURES)
    fit = data.fit(march, **FEATURES, counts="units", agent=agents.Greedy)
    pd.testing.assert_frame_equal(fit.coefficients, data.fit(logs[0], **FEATURES).coefficients)
    result = data.evaluate(fit.agent, april, items=items, **POLICY)
    assert result.logged.value == pytest.approx(april.bought @ april.price / 10_000)
    assert result.observed_rate == pytest.approx(logs[1].bought.sum() / 10_000)
    truth = 2 * worth(items, utility, data.recommend(fit.agent, items, reward="price").item)
    assert all(
        result.estimates[k].lower < truth < result.estimates[k].upper
        for k in ("model", "doubly_robust")
    )


def test_counted_rounds_have_the_interval_of_their_visits(shop, rng):
    items, utility, agent, _ = shop
    log = random_log(rng, items, utility, 3000, k=1, first=10**6)
    rows = log.groupby(["item", "stars", "price", "propensity"], as_index=False).bought.agg(
        ["sum", "size"]
    )
    rows = rows.assign(visit=rows.index, bought=rows["sum"])
    nothing = rows.assign(item="nothing", bought=rows["size"] - rows["sum"])
    keys = {"items": items, "capacity": 1, "none": "nothing", **POLICY}
    each, counted = (
        data.evaluate(agent, part, **keys) for part in (log, pd.concat([rows, nothing]))
    )
    assert counted.gain == pytest.approx(each.gain)


@pytest.mark.filterwarnings("ignore:.*with no data.round")
@pytest.mark.parametrize("round_key", [None, "visit"])
def test_a_log_with_little_variety_is_known_only_if_it_was_learned(shop, rng, round_key):
    items, utility, _, _ = shop
    march, april = (random_log(rng, items[:2], utility[:2] - 2, 30_000, 1) for _ in range(2))
    if round_key is None:
        march, april = march.drop(columns="visit"), april.drop(columns="visit")
    agent = data.fit(march, **KEYS | {"round": round_key}, features=["price"]).agent

    def is_known(log):
        return any("already learned" in text for text in data.evaluate(agent, log).cautions)

    overlapping = pd.concat([march[10_000:], april[:10_000]])
    logs = april, march, march.sample(frac=1, random_state=0), overlapping
    assert [is_known(log) for log in logs] == [False, True, True, True]


def test_a_stores_agent_knows_the_offers_that_it_learned(shop):
    store = serving.Recommender("sqlite://", shop[2], clock=(clock := Clock()))
    for _ in range(5):
        store.offer(shop[0])
    clock.now += 1800
    before, _, after = store.agent, store.learn(), store.agent
    said = [" ".join(data.evaluate(agent, store.log()).cautions) for agent in (before, after)]
    assert ["already learned" in text for text in said] == [False, True]


@pytest.mark.parametrize("blank", [0, None])
def test_an_opt_out_row_of_any_name(shop, rng, blank):
    items, utility, _, _ = shop
    log = random_log(rng, items, utility + 2, 1000)
    out = (1 - log.groupby("visit").bought.sum()).reset_index()
    both = pd.concat([log, out.assign(item="Ich kaufe nichts", stars=blank, price=blank)])
    with pytest.raises(ValueError, match=r"add: 'data.none=Ich kaufe nichts'"):
        data.fit(both, **FEATURES)
    right, keys = data.fit(log, **FEATURES), FEATURES | {"none": "ich kaufe nichts"}
    for fit in (data.fit(both, **keys), data.fit(both[[*KEYS.values()]], **keys, items=items)):
        pd.testing.assert_frame_equal(fit.coefficients, right.coefficients)
    assert data.evaluate(fit.agent, both).log_likelihood == pytest.approx(right.log_likelihood)
    with pytest.raises(ValueError, match=r"data.none is 'keins'"):
        data.fit(both, **FEATURES, none="keins")


@pytest.mark.parametrize(
    ("column", "value", "bought", "times"),
    [
        ("price", 999999, 1, 1),
        ("price", 999999, 1, 4),
        ("price", -99999, 0, 1),
        ("stars", 9999, 0, 2),
    ],
)
def test_rows_that_decide_an_estimate_are_named(shop, rng, recwarn, column, value, bought, times):
    log = random_log(rng, shop[0], shop[1], 10_000)
    data.fit(log, **FEATURES)
    assert not recwarn
    rows = log.index[log.bought == bought][: 5 * times : 5]
    log.loc[rows, column] = value
    with pytest.raises(
        ValueError, match=rf"'{column}': row ({'|'.join(map(str, rows))}) has {value}\b"
    ):
        data.fit(log, **FEATURES)
    assert "standard errors away" in data.fit(log, **FEATURES, outliers="keep").notes[-1]


def test_unknown_values_get_an_indicator_that_the_agent_remembers(rng):
    items, utility = catalogue(rng, 40)
    items["kind"], items["vector"] = rng.choice(["a", "b"], 40), list(rng.normal(size=(40, 2)))
    gaps = items.assign(stars=items.stars.mask(items.index < 6))
    log = random_log(rng, gaps, np.where(items.index < 6, -2 - 0.02 * items.price, utility), 10_000)
    fit = data.fit(log, **FEATURES)
    by_hand = log.assign(stars=log.stars.fillna(log.stars.mean()), gap=log.stars.isna())
    expected = data.fit(by_hand, **KEYS, features=["stars", "price", "gap"])
    np.testing.assert_allclose(fit.coefficients, expected.coefficients, rtol=0.01)
    assert f"'stars' is unknown in {log.stars.isna().sum():,} of 20,000 rows" in fit.notes[0]
    assert data.evaluate(fit.agent, log).log_likelihood == pytest.approx(
        expected.log_likelihood, abs=0.01
    )

    log = (
        random_log(rng, items, utility, 3000)
        .astype({"stars": object})
        .assign(logit=lambda t: -t.price % 3)
    )
    log.loc[log.bought.idxmin(), ["stars", "kind", "vector", "logit"]] = "n/a", None, None, None
    keys = {"features": ["stars", "kind", "vector"], "categorical": ["kind"], "score": "logit"}
    names = data.fit(log, **KEYS, **keys).coefficients.index
    assert list(names[-4:]) == [
        f"{name} (unknown)" for name in ("stars", "kind", "vector", "logit")
    ]
