"""Covariance, willingness to pay and elasticities; and features that a later log adds."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch

from tests.logs import FEATURES, KEYS, catalogue, chances, random_log
from tests.support import read_json
from torch_mnlb import agents, data
from torch_mnlb.functional import nested_probabilities


@pytest.fixture(scope="module")
def log():
    items, _ = catalogue(rng := np.random.default_rng(0), 30)
    items = items.assign(eco=(items.stars + rng.normal(0, 0.5, 30) > 3.8) * 1, kind=items.index % 3)
    utility = -3.5 + 0.5 * items.stars - 0.02 * items.price + 0.7 * items.eco
    return random_log(rng, items, utility.to_numpy(), 8000, 3).assign(member=lambda t: t.visit % 2)


def test_the_covariance_and_the_delta_method_match_finite_differences(log):
    fit = data.fit(log, **FEATURES)
    design = log.assign(one=1)[["stars", "price", "one"]].to_numpy(float)
    weight, steps = fit.summary().estimate.to_numpy(), 1e-7

    def gradient(at):
        return design.T @ (chances((design @ at).reshape(-1, 3)).ravel() - log.bought)

    covariance = np.linalg.inv(scipy.optimize.approx_fprime(weight, gradient, steps))
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)
    assert list(fit.covariance) == list(fit.summary().index)
    slope = scipy.optimize.approx_fprime(weight, lambda at: -at[0] / at[1], steps)
    value, error = -weight[0] / weight[1], (slope @ covariance @ slope) ** 0.5
    expected = [[value, error, value - 1.96 * error, value + 1.96 * error]]
    np.testing.assert_allclose(fit.willingness_to_pay("price"), expected, rtol=1e-3)
    with pytest.warns(UserWarning, match="not clearly negative"):
        fit.willingness_to_pay("stars")
    with pytest.raises(ValueError, match="numeric feature"):
        fit.elasticities("cost")


@pytest.mark.parametrize("nested", [False, True])
def test_elasticities_match_finite_differences(log, nested):
    keys = {"group": "kind"} if nested else {}
    fit = data.fit(log, **KEYS, features=["stars", "price", "price:member"], **keys)
    if nested:
        fit.agent.estimator.mean[fit.agent.estimator.terms.similarity] = 0.4

    def sales(item, factor):
        price = log.price * np.where(log.item == item, factor, 1)
        features = torch.tensor(np.c_[log.stars, price, price * log.member]).view(-1, 3, 3)
        groups = torch.tensor(log.kind.values).view(-1, 3)
        shares = nested_probabilities(fit.agent.predict(features)[0], groups, 0.4 * nested)
        return shares[:, :3].flatten().numpy()[log.item == item].mean()

    for item in ("i0", "i7"):
        expected = np.log(sales(item, 1.0001) / sales(item, 0.9999)) / 0.0002, sales(item, 1)
        assert tuple(fit.elasticities("price").loc[item]) == pytest.approx(expected, rel=1e-5)


def test_the_command_prints_and_writes_them(log, cli, capsys):
    log.to_csv("log.csv", index=False)
    keys = [f"data.{key}={value}" for key, value in KEYS.items()] + ["data.path=log.csv"]
    cli("fit", *keys, "data.features=[stars,price]", "data.price=price", "output_dir=model")
    figures, fit = read_json("model/fit.json"), data.fit(log, **FEATURES)
    assert figures["willingness_to_pay"]["stars"] == pytest.approx(
        dict(fit.willingness_to_pay("price").iloc[0])
    )
    assert figures["elasticities"]["i3"] == pytest.approx(dict(fit.elasticities("price").loc["i3"]))
    assert "is worth, in price" in capsys.readouterr().out
    log.assign(visit=log.visit + 10**6).to_csv("log.csv", index=False)
    more = (
        "data.features=[kind]",
        "data.categorical=[kind]",
        "data.duplicates=keep",
        "output_dir=more",
    )
    cli("fit", "checkpoint=model/agent.pt", "data.path=log.csv", *more)
    assert list(read_json("more/fit.json")["coefficients"]) == [
        "stars",
        "price",
        "kind=1",
        "kind=2",
    ]


def test_a_folded_feature_takes_over_from_those_that_stood_in_for_it(log):
    first, second, names = log[:18_000], log[18_000:], ["stars", "price", "eco"]
    before = data.fit(first.drop(columns="eco"), **FEATURES)
    folded = data.fold(before.agent, second, features=names).coefficients
    alone = data.fit(second, **KEYS, features=names).coefficients
    assert before.coefficients.estimate["stars"] > 0.7
    assert (abs(folded.estimate - [0.5, -0.02, 0.7]) < 2.5 * folded.std_error).all()
    assert folded.std_error["price"] < 0.6 * alone.std_error["price"]
    assert folded.std_error["eco"] == pytest.approx(alone.std_error["eco"], rel=0.1)


@pytest.mark.parametrize("kind", [agents.Adaptive, agents.Thompson])
def test_folding_adds_products_and_indicators_of_gaps(log, kind):
    agent = data.fit(log[:12_000], **FEATURES, agent=kind).agent
    later = log[12_000:].assign(stars=lambda t: t.stars.mask(t.item == "i1"))
    added = ["eco", "price:member"]
    if kind is agents.Adaptive:
        with pytest.raises(ValueError, match=r"'eco'.*stood in for it.*fit both logs"):
            data.fold(agent, later, features=added)
        added = ["member"]
    folded = data.fold(agent, later, features=added)
    assert list(folded.coefficients.index[2:]) == [*added, "stars (unknown)"]
    assert (folded.coefficients.estimate.get("eco", 1) > 0.2, agent.dim) == (True, 2)
    catalogue = later.drop_duplicates("item")
    assert len(data.recommend(folded.agent, catalogue, seed=1)) == 3
    offers = [data.recommend(folded.agent, catalogue, seed=1, propensity=20) for _ in range(2)]
    pd.testing.assert_frame_equal(*offers)
