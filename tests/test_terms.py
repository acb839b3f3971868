"""Only `model.terms` knows where a term lies in θ."""

import pytest
import torch

from tests.support import answer, rand, randn
from torch_mnlb import agents, data, kernels
from torch_mnlb.model import terms
from torch_mnlb.simulation.sample_shop import sample_shop


def learned():
    torch.manual_seed(0)
    agent = agents.Adaptive(2, 3, positions=True, radius=0, seed=0)
    for _ in range(10):
        features, ids = randn(9, 6, 2), torch.arange(6)
        given = {"scores": randn(9, 6), "ids": ids, "groups": ids // 2, "user": torch.arange(9)}
        offer = agent.select(features, rand(9, 6), **given)
        agent.update(offer, answer(offer, features.sum(-1) + given["scores"]))
    named = agent.weight, agent.intercept, agent.score_weight, agent.slot_effects, agent.similarity
    return *named, *agent.predict(features, **given)


def fitted():
    tables = sample_shop(2000, 0)
    log = tables["march"].merge(tables["items"])
    log = log.assign(score=log.stars**2 / 9, kind=log.item.str[:3])
    keys = {"round": "visit", "choice": "bought", "item": "item", "features": ["stars", "price"]}
    fit = data.fit(log, **keys, score="score", position="slot", group="kind", item_effects=True)
    return torch.tensor(fit.summary().to_numpy()).nan_to_num(), fit.agent.intercept


@pytest.mark.parametrize(("results", "on"), [(learned, True), (learned, False), (fitted, True)])
def test_another_order_of_the_terms_changes_no_result(results, on, monkeypatch):
    with kernels.switched(on):
        expected = results()
        monkeypatch.setattr(terms, "ORDER", ("features", *reversed(terms.ORDER[1:])))
        torch.testing.assert_close(results(), expected, rtol=1e-5, atol=1e-5)
