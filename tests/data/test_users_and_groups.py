"""`data.user`, `data.group` and `data.context`, from a log to live traffic."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch

import torch_mnlb
from tests.support import rand, randn, read_json
from torch_mnlb import data, functional
from torch_mnlb.simulation.sample_shop import sample_shop

KEYS = {"round": "visit", "choice": "bought", "features": ["stars", "price"], "item": "item"}


def shop(visits=6000, users=200, similarity=0.0, spread=0.0, member=0.0, others=0.0):
    """24 items in 6 families. Users differ in their taste for stars, and members in thrift."""
    item, user = rand(visits, 24).topk(4).indices, torch.randint(users, (visits, 1))
    stars, price, score = (2 + 3 * rand(24))[item], 10 + 40 * rand(visits, 4), randn(visits, 4)
    utility = -2 + 0.5 * stars - 0.03 * price + spread * randn(users)[user] * (stars - 3.5)
    utility += member * (user % 2) * (price - 30)
    utility += others * (0.5 * score + 0.4 * randn(24)[item] - 0.3 * torch.arange(4))
    slot = functional.nested_probabilities(utility, item // 4, similarity).multinomial(1)
    columns = {
        "visit": torch.arange(visits)[:, None],
        "item": item,
        "family": item // 4,
        "user": user,
    }
    columns |= {"member": user % 2, "stars": stars, "price": price, "score": score}
    columns |= {"slot": torch.arange(1, 5), "bought": (slot == torch.arange(4)).long()}
    log = pd.DataFrame({name: v.expand(visits, 4).flatten() for name, v in columns.items()})
    return log.assign(user=log.user.map("u{:03}".format), family=log.family.map("f{}".format))


def independent_fit(features, groups, slot, outside):
    """Estimates, standard errors and log-likelihood of a nested logit, with the similarity last."""
    alike, rows = groups[:, :, None] == groups[:, None], np.arange(len(slot))

    def loss(theta):
        apart = 1 - theta[-1]
        odds = np.exp(features @ theta[:-1] / apart)
        odds *= np.einsum("rij,rj->ri", alike, odds) ** (apart - 1)
        return -np.log(np.c_[odds, np.ones(len(slot))][rows, slot] / (outside + odds.sum(1))).sum()

    scale = np.append(1 / np.abs(features).mean((0, 1)), 1)
    best = scipy.optimize.minimize(lambda x: loss(x * scale), 0 * scale, jac="3-point")
    theta, steps = best.x * scale, np.diag(1e-3 * scale)
    signs = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    hessian = [
        [sum(s * t * loss(theta + s * a + t * b) for s, t in signs) for a in steps] for b in steps
    ]
    return theta, np.sqrt(np.linalg.inv(hessian).diagonal()) * 2 * steps.diagonal(), -best.fun


def test_the_nested_fit_is_scipys():
    log = shop(3000, similarity=0.6)
    fit, bought = (
        data.fit(log, **KEYS, group="family", cluster=False),
        log.bought.to_numpy().reshape(-1, 4),
    )
    features = log.assign(one=1)[["stars", "price", "one"]].to_numpy().reshape(-1, 4, 3)
    slot = np.where(bought.any(1), bought.argmax(1), 4)
    theta, errors, best = independent_fit(
        features, log.item.to_numpy().reshape(-1, 4) // 4, slot, 1
    )
    np.testing.assert_allclose(fit.summary().estimate, theta, atol=2e-4)
    np.testing.assert_allclose(fit.summary().std_error, errors, rtol=2e-3)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-5)
    assert (
        fit.agent.similarity.item() == pytest.approx(fit.similarity) == pytest.approx(0.6, abs=0.1)
    )


def test_the_nested_fit_of_real_travel_choices_is_scipys(real_data):
    log = pd.read_csv(real_data / "modecanada.csv").query("noalt == 4")
    log = log.assign(kind=log.alt.where(~log.alt.isin(["train", "car"]), "ground"))
    columns = ["cost", "freq", "ovt", "ivt"]
    keys = {"round": "case", "choice": "choice", "categorical": ["alt"], "group": "kind"}
    fit = data.fit(log, features=[*columns, "alt"], **keys)
    features = np.c_[log[columns], pd.get_dummies(log.alt, drop_first=True)].astype(float)
    groups, slot = pd.factorize(log.kind)[0], log.choice.to_numpy().reshape(-1, 4).argmax(1)
    theta, errors, best = independent_fit(
        features.reshape(-1, 4, 7), groups.reshape(-1, 4), slot, 0
    )
    assert fit.log_likelihood == pytest.approx(best, abs=1e-3)
    assert (fit.similarity, fit.similarity.std_error) == pytest.approx(
        (theta[-1], errors[-1]), 5e-3
    )


def test_groups_that_mean_nothing_or_never_meet_give_no_similarity():
    log = shop(3000)
    assert data.fit(log, **KEYS, group="family").similarity < 0.1
    alone = data.fit(log, **KEYS, group="item")
    assert alone.similarity == 0
    assert "cannot tell the similarity" in alone.notes[-1]


@pytest.mark.parametrize("spread", [0.0, 0.6])
def test_the_spread_of_each_taste_is_recovered(spread):
    fit = data.fit(shop(spread=spread), **KEYS, user="user")
    assert fit.taste_spread["stars"] == pytest.approx(spread, abs=0.12)
    assert fit.taste_spread["price"] < 0.008
    assert abs(fit.coefficients.estimate["stars"] - 0.5) < 3 * fit.coefficients.std_error["stars"]
    assert fit.coefficients.std_error["stars"] > spread / 200**0.5 * 0.8


def test_a_spread_from_rare_purchases_has_a_wide_error():
    tables = sample_shop(30_000, seed=1)
    fit = data.fit(
        tables["march"].merge(tables["items"]),
        **KEYS,
        position="slot",
        user="user",
        item_effects=True,
    )
    assert fit.taste_spread["stars"] < 3 * fit.taste_spread_error["stars"]  # It is truly 0.


def test_tastes_that_do_not_settle_are_refused(monkeypatch):
    monkeypatch.setattr("torch_mnlb.data.estimation.users._MOST_PASSES", 1)
    with pytest.raises(ValueError, match="did not settle"):
        data.fit(shop(1000, spread=0.6), **KEYS, user="user")


@pytest.mark.parametrize("member", [0.0, 0.03])
def test_products_with_the_context_are_kept_as_far_as_they_matter(member):
    log = shop(member=member)
    with pytest.raises(ValueError, match="encoder must be"):
        data.fit(log, **KEYS, context=["member"], encoder="tastes")
    fit = data.fit(log, **KEYS, context=["member"], encoder=False)
    estimates = fit.coefficients.estimate
    assert estimates["price:member=1"] == pytest.approx(member, abs=0.008 if member else 0.002)
    assert abs(estimates["stars:member=1"]) < (0.1 if member else 0.03)


def test_everything_works_together_from_the_command_line(cli, monkeypatch):
    monkeypatch.setattr("torch_mnlb.data.evaluation.replaying._MOST_DRAWS", 8)
    log = shop(9000, similarity=0.5, spread=0.6, member=0.02, others=1)
    log.loc[log.visit % 10 == 0, "user"] = ""
    log[log.visit < 6000].to_csv("first.csv", index=False)
    later = log[log.visit >= 6000]
    keys = (
        "round=visit choice=bought features=[stars,price] item=item item_effects=true score=score"
    )
    keys += " position=slot user=user group=family context=[member] path=first.csv"
    cli("fit", *(f"data.{key}" for key in keys.split()), "output_dir=model")
    figures, agent = read_json("model/fit.json"), torch_mnlb.load("model/agent.pt")
    assert figures["similarity"]["estimate"] == pytest.approx(0.5, abs=0.12)
    assert figures["taste_spread"]["stars"] == pytest.approx(0.6, abs=0.17)

    known = data.evaluate(agent, later, reward="price")
    strangers = data.evaluate(agent, later.assign(user=""), reward="price")
    assert known.log_likelihood > strangers.log_likelihood + 50
    assert known.predicted_rate == pytest.approx(known.observed_rate, abs=0.025)
    with pytest.warns(UserWarning, match="everyone's tastes"):
        assert (
            data.evaluate(agent, later.drop(columns="user")).log_likelihood
            == strangers.log_likelihood
        )

    offers = data.recommend(
        agent, later.iloc[:400], request="visit", reward="price", candidates=True
    )
    again = data.evaluate(agent, offers.assign(bought=(offers["rank"] == 1) * 1), shown="shown")
    assert again.predicted_rate == pytest.approx(offers.probability.sum() / 100)
    with pytest.raises(ValueError, match="differs within one request"):
        data.recommend(agent, later.iloc[:40].drop_duplicates("item"))

    folded = data.fold(agent, later)
    assert folded.log_likelihood > known.log_likelihood
    assert folded.similarity == pytest.approx(0.5, abs=0.12)
    assert folded.taste_spread["stars"] == pytest.approx(0.6, abs=0.17)
