"""On the sample shop, whose logs show three items at random."""

import copy

import pandas as pd
import pytest
import torch

from tests.support import assert_same_state, rand, randn, read_json
from torch_mnlb import agents, data
from torch_mnlb.data.evaluation.outcomes import Value
from torch_mnlb.simulation.sample_shop import sample_shop

KEYS = {"round": "visit", "choice": "bought", "item": "item", "features": ["stars", "price"]}
POLICY = {"reward": "price", "propensity": "propensity"}


@pytest.fixture(scope="module")
def shop():
    return sample_shop(20_000, seed=1)


def evaluated(shop, log="april", fitted=None, **keys):
    fitted = fitted or data.fit(shop["march"], items=shop["items"], **KEYS).agent
    log = shop[log] if isinstance(log, str) else log
    return data.evaluate(fitted, log, **({"items": shop["items"]} | POLICY | keys))


def test_a_better_policy_is_called_better_and_the_agent_is_unchanged(shop):
    agent = data.fit(shop["march"], items=shop["items"], position="slot", **KEYS).agent
    before, result = copy.deepcopy(agent), evaluated(shop, fitted=agent, cluster="user")
    assert (result.verdict, result.basis, result.cautions) == ("better", "doubly_robust", [])
    sales = shop["april"].merge(shop["items"]).query("bought == 1").price.sum()
    assert result.logged.value == pytest.approx(sales / 20_000)
    assert_same_state(before, agent)


def test_propensities_expose_a_model_that_likes_bad_items(shop):
    upside_down = shop["items"].assign(stars=7.5 - shop["items"].stars, price=30.0)
    agent = data.fit(shop["march"], items=upside_down, **(KEYS | {"features": ["stars"]})).agent
    result = evaluated(shop, fitted=agent, reward=None)
    assert result.estimates["model"].lower > result.logged.upper
    assert result.gain.upper < 0
    assert result.verdict != "better"


def test_a_model_with_no_intercept_is_never_better(shop):
    centred = shop["items"].assign(stars=shop["items"].stars - 3.7, price=lambda t: t.price - 35)
    with pytest.warns(UserWarning, match="miscalibrated"):
        agent = data.fit(shop["march"], items=centred, intercept=False, **KEYS).agent
    result = evaluated(shop, fitted=agent, items=centred, reward=None, propensity=None)
    assert result.estimates["model"].value > 3 * result.logged.upper
    assert result.verdict == "cannot tell"
    assert "miscalibrated" in result.cautions[0]


@pytest.mark.parametrize(
    ("log", "caution"),
    [
        (lambda shop: shop["march"], "already learned"),
        (lambda shop: shop["april"][:150], "effective sample is small"),
        (lambda shop: shop["april"].query("item.str.endswith('1')"), "never shows"),
        (lambda shop: shop["april"].assign(propensity=0.9), "propensities are wrong"),
    ],
)
def test_it_says_when_not_to_trust_it(shop, log, caution):
    result = evaluated(shop, log(shop))
    assert result.verdict == "cannot tell"
    assert any(caution in text for text in result.cautions)


@pytest.mark.parametrize("wrong", [0, 1.2, None])
def test_a_bad_propensity_is_named_with_its_row(shop, wrong):
    log = shop["april"][:300].copy()
    log.loc[7, "propensity"] = wrong
    with pytest.raises(ValueError, match=r"row 7.*propensity"):
        evaluated(shop, log)


def test_recommended_candidates_with_their_choices_are_a_log(shop):
    agent = data.fit(shop["march"], items=shop["items"], **KEYS, position=False).agent
    requests = pd.DataFrame({"visit": range(200)}).merge(shop["items"], how="cross")
    log = data.recommend(agent, requests, request="visit", reward="price", candidates=True)
    log["bought"] = (log["rank"] == 1) & (log.visit.astype(int) % 10 == 0)
    result = data.evaluate(agent, log, shown="shown", **POLICY)
    assert result.estimates["ips"].value == pytest.approx(result.logged.value)


def test_a_simulation_exports_what_evaluate_reads(cli):
    small = "env.dim=2", "env.candidates=8", "env.capacity=1", "env.norm_bound=3", "runs=1"
    cli(*small, "agent=uniform", "export=candidates", "logger=none", "output_dir=log")
    cli(*small, "agent=greedy", "logger=none", "output_dir=greedy")
    keys = "round=round", "choice=choice", "reward=reward", "shown=shown", "propensity=propensity"
    files = "checkpoint=greedy/agent.pt", "data.path=log/rounds.csv", "output_dir=check"
    cli("evaluate", *files, *(f"data.{key}" for key in keys), "logger=none")
    result, truth = read_json("check/evaluation.json"), read_json("greedy/summary.json")["revenue"]
    assert result["verdict"] == "better"
    for name in ("ips", "snips", "doubly_robust"):
        assert result["estimates"][name]["lower"] < truth < result["estimates"][name]["upper"]


@pytest.mark.parametrize("kind", [agents.Thompson, agents.Adaptive, agents.Uniform, agents.Greedy])
def test_logged_propensities_are_never_zero_and_leave_the_offers_alone(kind):
    agent, features, rewards = kind(3, 2), randn(6, 3), rand(6)
    many, twin = (features.expand(2000, 6, 3), rewards), copy.deepcopy(agent)
    offers = agent.select(*many, propensities=True)
    assert offers.items.equal(twin.select(*many).items)
    assert_same_state(agent, twin)
    assert (offers.propensities > 0).equal(offers.items >= 0)
    assert offers.propensities.max() <= 1
    # A shown item's weight 1/propensity has mean 1 for each item that is often shown.
    weights = torch.zeros(7).double()
    weights.index_add_(0, offers.items.flatten() + 1, 1 / offers.propensities.flatten())
    common = agent.offer_probabilities(features, rewards) > 0.25
    assert (weights[1:][common] / 2000).tolist() == pytest.approx([1] * int(common.sum()), abs=0.1)


@pytest.mark.parametrize(
    ("gain", "verdict"),
    [
        ((1, 0.5, 2), "better"),
        ((1, -0.5, 2), "cannot tell"),
        ((-1, -2, 0.5), "cannot tell"),
        ((-1, -2, -0.5), "worse"),
    ],
)
def test_the_verdict_needs_the_whole_interval_on_one_side(gain, verdict):
    result = data.Evaluation(None, Value(1, 1, 1), {}, None, Value(*gain), "model", [], [])
    assert result.verdict == verdict


def test_copies_of_a_round_in_one_cluster_do_not_narrow_the_interval(shop):
    log = shop["april"][:3000].assign(person=lambda table: table.visit)
    copies = pd.concat([log.assign(visit=log.visit + n * 10**6) for n in range(4)])
    once, clustered = (evaluated(shop, part, cluster="person").logged for part in (log, copies))
    assert clustered == pytest.approx(once)


def test_the_models_interval_holds_the_doubt_in_its_weights():
    agent = agents.Greedy(
        1, 1, intercept=False, regularization=4.0
    )  # the weight is 0, give or take 0.5
    log = pd.DataFrame({"visit": range(400), "x": 3.0, "bought": [0, 1] * 200, "shown": 1, "p": 1})
    keys = {"round": "visit", "choice": "bought", "features": ["x"], "shown": "shown"}
    model = data.evaluate(agent, log, **keys, propensity="p").estimates["model"]
    slope = 3.0 * 0.5 * (1 - 0.5)  # of the purchase rate in the weight
    assert (model.value, model.upper) == pytest.approx((0.5, 0.5 + 1.96 * 0.5 * slope), abs=1e-4)
