"""`Adaptive` reads an existing model's scores in whatever form they come."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import torch_mnlb
from tests.live_shop import SCORE_FORMS, Scored, play, share
from tests.support import answer, called, rand, randn
from torch_mnlb import Offer, agents, data, encoders, kernels
from torch_mnlb._linalg import deciles


@pytest.mark.parametrize("form", SCORE_FORMS)
def test_every_form_earns_alike(form):
    assert share(play(Scored(0, form), 70, start=40)) > (0.93 if form == "ranks" else 0.95)


@pytest.mark.parametrize("form", ["logits", "probabilities"])
def test_calibrated_scores_are_trusted_from_the_first_offer(form):
    assert share(play(Scored(0, form), 1)) > 0.93


@pytest.mark.parametrize(
    "forms", [("probabilities", "logits"), ("ranks", "cosines"), ("ratings", "distances")], ids=str
)
def test_it_follows_a_model_of_another_form(forms):
    assert share(play(Scored(0, *forms), 100, start=85)) > 0.95


def test_a_level_that_misread_scores_drove_up_does_not_outlast_them():
    # In this shop the agent offers the worst items until it reads the ranks, and sells nothing.
    assert share(play(Scored(1, "logits", "ranks"), 90, start=75)) > 0.87


def test_the_reading_is_shown_and_stored(tmp_path):
    agent = agents.Adaptive(0, 4, seed=0)
    play(Scored(0, "softmax shares"), 40, agent=agent)
    agent.save(tmp_path / "agent.pt")
    figures = torch_mnlb.load(tmp_path / "agent.pt").diagnostics()
    assert figures["score_form"] == 1
    assert figures["score_weight"].item() == pytest.approx(1, abs=0.3)
    assert figures["score_level_weight"] < 0.6


def test_a_short_fault_in_the_scores_leaves_the_reading():
    agent = agents.Adaptive(0, 4, seed=0)
    for form, batches in ("cosines", 40), ("points", 1), ("cosines", 1):
        play(Scored(0, form), batches, agent=agent)
    assert agent.score_weight.item() == pytest.approx(12, abs=3)


def test_deciles_are_those_of_a_sort():
    from torch_mnlb.kernels.scores import find_deciles

    find, found = called(find_deciles), np.empty(3)
    for size in [*range(1, 25), 500]:
        values, shown = (randn(size) * 2).round(decimals=size % 3), rand(size) < 0.8
        shown[0] = True
        ordered = values[shown].sort().values.tolist()
        tenth = (len(ordered) - 1) // 10
        expected = [ordered[tenth], ordered[(len(ordered) - 1) // 2], ordered[-1 - tenth]]
        find(values.numpy(), shown.numpy(), found)
        assert found.tolist() == deciles(values.where(shown, torch.nan)).tolist() == expected


@pytest.mark.parametrize("forms", [("probabilities", "points"), ("percentages", "ranks")], ids=str)
def test_kernels_read_as_torch_does(forms):
    agent, rng = agents.Adaptive(0, 3, batch_shape=(2,), seed=0), np.random.default_rng(0)
    twin = copy.deepcopy(agent)
    for number in range(16):
        utilities = randn(60, 12) - 3
        scores = torch.tensor(SCORE_FORMS[forms[number > 1]](utilities.numpy(), rng)).view(
            30, 2, 12
        )
        with kernels.switched(False):
            expected = twin.select(None, scores=scores)
            twin.update(expected, choice := answer(expected, utilities.view_as(scores)))
        with kernels.switched(True):
            offer = agent.select(None, scores=scores)
            agent.update(expected, choice)
        assert offer.score_deciles.equal(expected.score_deciles)
        if number < 2 or number == 15:  # Under the old link, the new scores all tie.
            assert offer.items.equal(expected.items)
    torch.testing.assert_close(agent.state_dict(), twin.state_dict(), rtol=1e-7, atol=1e-7)
    assert (agent.diagnostics()["score_form"] > 2).all()


@pytest.mark.parametrize("wrapper", ["guard", "encoder"])
def test_the_reading_works_inside_other_agents(wrapper):
    head = agents.Adaptive(2, 2, seed=0)
    if wrapper == "guard":
        agent = agents.Guarded(head, 3.0)
    else:
        settings = {"first_refit": 1500, "penalty": 1.0, "trainer": {"max_steps": 1}}
        agent = agents.NeuralLinear(encoders.MLP(2, 2, [4]), head, **settings)
    for _ in range(10):
        utilities = randn(200, 12) - 3
        scores = utilities + 3 * randn(200, 1)
        offer = agent.select(randn(200, 12, 2) / 9, rand(200, 12), scores=scores)
        agent.update(offer, answer(offer, utilities))
    figures = agent.diagnostics()
    assert figures["score_weight"].item() == pytest.approx(1, abs=0.25)
    assert figures["score_level_weight"].item() == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("form", "weight", "has_level"),
    [
        ("logits", 1, False),
        ("probabilities", 1, False),
        ("points", 1 / 60, False),
        ("logits at any level", 1, True),
    ],
)
def test_a_fit_reads_them_too(form, weight, has_level):
    utilities = randn(3000, 20) - 4
    scores = torch.tensor(SCORE_FORMS[form](utilities.numpy(), np.random.default_rng(0)))
    offer = Offer.from_items(torch.zeros(3000, 20, 0), torch.arange(20).expand(3000, -1))
    bought = offer.items == answer(offer, utilities).unsqueeze(-1)
    log = pd.DataFrame(
        {"visit": np.arange(60_000) // 20, "s": scores.flatten(), "y": bought.flatten()}
    )
    fit = data.fit(log, round="visit", choice="y", score="s")
    assert fit.score_weight == pytest.approx(weight, rel=0.12)
    assert (fit.score_level is not None) == has_level
    assert (fit.agent.predict(None, scores=scores)[0] - utilities).abs().mean() < 0.3
