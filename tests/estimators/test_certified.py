import warnings

import pytest
import torch

from tests.support import ball, rand, randn, sample_slots
from torch_mnlb import functional as F
from torch_mnlb.estimators import CertifiedSet
from torch_mnlb.estimators.certified import curvature_weights
from torch_mnlb.model.likelihood import curvature_share


@pytest.mark.parametrize("scale", [1e-4, 0.1, 1, 10])
def test_the_loss_lies_above_both_quadratic_bounds(scale):
    features, anchor = randn(4000, 4, 3), 2 * randn(4000, 3)
    step, choice = scale * randn(4000, 3), torch.randint(-1, 4, (4000,))
    before, change = ((features @ w[..., None])[..., 0] for w in (anchor, step))
    slope = (F.mnl_gradient(features, anchor, choice) * step).sum(-1)
    remainder = F.mnl_nll(before + change, choice) - F.mnl_nll(before, choice) - slope
    shares, change = F.mnl_probabilities(before), torch.nn.functional.pad(change, (0, 1))
    centred = change - (shares * change).sum(-1, keepdim=True)
    by_range = shares * curvature_share(change.amax(-1, True) - change.amin(-1, True))
    fall, rise = (-centred).relu() * (1 + rand(4000, 5) ** 4), centred.relu()
    spread = (shares * curvature_share(fall) * centred**2).sum(-1).sqrt()
    for weights in (by_range, *(curvature_weights(shares, fall, rise, s) for s in (None, spread))):
        bound = (weights * centred**2).sum(-1) / 2
        assert (bound <= remainder + 1e-13).all()
        assert (bound / remainder).nanquantile(0.9) > 0.5  # and it is no empty bound


def test_every_point_that_stayed_inside_has_a_sound_summed_bound():
    """The induction of the proof, through revisits and past the end of the ring."""
    truth = torch.tensor([2.0, -1.0]).double()
    region, points, forecast = CertifiedSet(2, 3.0), truth + 0.4 * randn(200, 2), 0
    stayed, losses = points.norm(dim=1) <= 3, torch.zeros(200).double()
    for size in [1] * 60 + [16] * 70:
        features = ball(size, 3, 2)
        choices = sample_slots(features @ truth)
        forecast += F.mnl_nll(features @ region.predictor.weight, choices).sum()
        losses += F.mnl_nll((features @ points.T).permute(2, 0, 1), choices.expand(200, -1)).sum(1)
        region.update(features, choices)
        quadratic = ((points @ region.hessian / 2 - region.linear) * points).sum(1) - region.level
        exact = losses - forecast - torch.tensor(20.0).log() + 2 * (points.square().sum(1) / 9 - 1)
        assert (quadratic <= exact + 1e-6)[stayed].all()
        stayed &= quadratic <= 0
    assert 20 < stayed.sum() < 200


@pytest.mark.parametrize("delta", [0.05, 0.2])
def test_covers_on_the_boundary_and_a_halved_radius_is_caught(delta):
    truth = 3 * torch.nn.functional.normalize(randn(1000, 3), dim=-1)
    region = CertifiedSet(3, 3.0, delta, batch_shape=(1000,))
    left, left_half = torch.zeros(2, 1000, dtype=torch.bool)
    for t in range(60):
        features = ball(1000, 3, 3)
        with warnings.catch_warnings(action="ignore"):
            region.update(features, sample_slots((features @ truth[..., None])[..., 0]))
        left |= ~region.contains(truth)
        offset = (truth - region.weight)[..., None]
        if t >= 30:
            left_half |= (offset.mT @ region.hessian @ offset).flatten().sqrt() > region.radius / 2
    assert left.double().mean() <= delta < left_half.double().mean()


def test_intervals_hold_the_true_utilities_and_revenue():
    truth, features, region = 2 * ball(3), ball(2000, 3, 3), CertifiedSet(3, 2.0)
    region.update(features, sample_slots(features @ truth))
    items, rewards = ball(30, 4, 3), rand(30, 4)
    _, lower, upper = region.predict(items)
    assert ((lower <= items @ truth) & (items @ truth <= upper)).all()
    least, most = region.revenue_interval(items, rewards)
    revenue = F.expected_revenue(items @ truth, rewards)
    assert ((least <= revenue) & (revenue <= most)).all()
    assert (most - least).max() < 0.2


def test_a_wrong_bound_is_reported_once_and_learning_goes_on(caplog):
    truth, region = torch.tensor([6.0, 0.0]).double(), CertifiedSet(2, 0.5)
    with warnings.catch_warnings(record=True) as caught, caplog.at_level("INFO"):
        warnings.simplefilter("always")
        for features in ball(10, 100, 3, 2):
            region.update(features, sample_slots(features @ truth))
    assert len(caught) == len(caplog.records) == 1
    assert "reject" in str(caught[0].message)
    assert region.rejected
    mean, lower, upper = region.predict(torch.eye(2))
    assert mean[0] > 2
    assert (lower < upper).all()
