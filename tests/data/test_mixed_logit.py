"""`data.user` against quadrature, and against xlogit's figures on real panels."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch

from torch_mnlb import data
from torch_mnlb.functional import nested_probabilities

KEYS = {"round": "visit", "choice": "bought", "features": ["x"], "user": "user"}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def chances(x, tastes, similarity):
    """`[..., 4]`. The first two of three items are look-alikes."""
    return nested_probabilities(
        torch.tensor(x * tastes), torch.tensor([0, 0, 1]), similarity
    ).numpy()


@pytest.mark.parametrize("similarity", [0.0, 0.5])
def test_the_fit_is_that_of_quadrature_for_three_rounds_a_user(similarity):
    rng, users = np.random.default_rng(0), 1200
    x, tastes = rng.normal(size=(users, 3, 3)), rng.normal(0.8, 1.5, (users, 1, 1))
    slot = (chances(x, tastes, similarity).cumsum(-1) < rng.random((users, 3, 1))).sum(-1)
    log = pd.DataFrame({"x": x.ravel(), "bought": (slot[..., None] == np.arange(3)).ravel()})
    log = log.assign(visit=log.index // 3, user=log.index // 9, kind=log.index % 3 // 2)

    def by_user(theta):
        drawn = (theta[0] + theta[1] * NODES).reshape(-1, 1, 1, 1)
        each = chances(x, drawn, theta[2] if similarity else 0.0)
        return (
            np.take_along_axis(each, slot[None, ..., None], -1).prod((2, 3))
            * WEIGHTS[:, None]
            / WEIGHTS.sum()
        )

    def loss(theta):
        return -np.log(by_user(theta).sum(0)).sum()

    start = [0.8, 1.5, 0.5][: 2 + bool(similarity)]
    best = scipy.optimize.minimize(
        loss, start, method="SLSQP", bounds=[(0, 3), (0, 3), (0, 0.9)][: len(start)]
    )
    steps, signs = 0.02 * np.eye(len(start)), [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    hessian = [
        [sum(s * t * loss(best.x + s * a + t * b) for s, t in signs) for a in steps] for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(hessian).diagonal()) * 0.04
    fit = data.fit(log, **KEYS, intercept=False, group="kind" if similarity else None)
    found = [fit.coefficients.estimate["x"], fit.taste_spread["x"], fit.similarity][: len(start)]
    assert (np.abs(found - best.x) < 0.3 * errors).all()
    found = fit.coefficients.std_error["x"], fit.taste_spread_error["x"]
    assert found == pytest.approx(errors[:2], rel=0.15)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=2)

    posterior = (best.x[0] + best.x[1] * NODES) @ by_user(best.x) / by_user(best.x).sum(0)
    features = torch.tensor([[1.0], [0.0]]).expand(users, 2, 1)
    utilities = fit.agent.predict(features, user=torch.arange(users))[0]
    assert np.abs(posterior - (utilities[:, 0] - utilities[:, 1]).numpy()).mean() < 0.03


def test_crackers_agree_with_xlogit(real_data):
    """xlogit 0.2.7 with 1,000 draws. With 200, it lies up to 2.5 of our errors from that."""
    keys = {"features": ["brand", "price", "display", "feature"], "categorical": ["brand"]}
    fit = data.fit(
        real_data / "cracker.csv", round="trip", choice="chosen", user="household", **keys
    )
    theirs = [2.634, -1.346, -1.03, -0.057, 0.239, 0.767]
    assert ((fit.coefficients.estimate - theirs).abs() < 1.5 * fit.coefficients.std_error).all()
    theirs = [2.983, 3.855, 1.253, 0.055, 0.778, 0.599]
    assert ((fit.taste_spread - theirs).abs() < 1.5 * fit.taste_spread_error).all()
    assert fit.log_likelihood == pytest.approx(-1699.7, abs=5)


def test_a_households_history_predicts_its_last_purchase(real_data):
    wide = pd.read_csv(real_data / "margarine.csv").rename_axis("visit").reset_index()
    log = wide.melt(["visit", "hhid", "choice"], var_name="item", value_name="price")
    log["bought"] = pd.Index(wide.columns[3:]).get_indexer(log.item) + 1 == log.choice
    last = log.visit == log.groupby("hhid").visit.transform("max")
    keys = KEYS | {"features": ["item", "price"], "categorical": ["item"], "user": "hhid"}
    result = data.evaluate(data.fit(log[~last], **keys).agent, log[last])
    assert -result.log_likelihood / result.rounds < 1  # It is 1.45 without users.
