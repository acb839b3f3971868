import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from tests.support import rand, randn, sample_slots
from torch_mnlb import functional as F
from torch_mnlb.functional.choice import revenue_range
from torch_mnlb.model.rounds import Rounds, expand_loss
from torch_mnlb.nn import MNLHessian, MNLLoss


def plain_loss(weight, features, mask, choice, outside):
    appeal = (features[mask] @ weight).exp().sum() + outside
    return appeal.log() - (features[choice] @ weight if choice >= 0 else 0)


def test_probabilities_and_revenue_by_hand():
    utilities, rewards = torch.tensor([0.0, math.log(2)]), torch.tensor([4.0, 2.0])
    assert_close(F.mnl_probabilities(utilities), torch.tensor([0.25, 0.5, 0.25]))
    assert F.expected_revenue(utilities, rewards) == pytest.approx(2)
    assert F.revenue_variance(utilities, rewards) == pytest.approx(2)
    assert F.mnl_nll(torch.tensor([3000.0, -3000.0]), 1) == 6000


@pytest.mark.parametrize("outside", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_loss_gradient_and_hessian_match_autograd(seed, outside):
    torch.manual_seed(seed)
    features, weight, mask = randn(6, 4, 3), 2 * randn(3), rand(6, 4) < 0.7
    mask[:, 1] = True
    choice = sample_slots(features @ weight + (0 if outside else 50), mask)
    hidden, options = features.masked_fill(~mask[..., None], math.nan), {"outside_option": outside}
    losses = MNLLoss("none", outside)(hidden @ weight, choice, mask)
    gradients = F.mnl_gradient(hidden, weight, choice, mask, **options)
    hessians = MNLHessian(**options)(hidden, weight, mask)
    for n, arguments in enumerate(zip(features, mask, choice, [outside] * 6, strict=True)):
        assert_close(losses[n], plain_loss(weight, *arguments))
        assert_close(gradients[n], torch.func.grad(plain_loss)(weight, *arguments))
        expected = torch.func.jacrev(torch.func.grad(plain_loss))(weight, *arguments)
        assert_close(hessians[n], expected)
    is_open = torch.cat([mask, torch.full((6, 1), outside)], 1)
    summed = expand_loss(
        [Rounds.observed(features, choice[:, None] % 5, is_open).columns(())], weight
    )
    assert_close(tuple(summed), (losses.sum(), gradients.sum(0), hessians.sum(0)))


def test_reductions_and_gradients_under_a_mask():
    utilities = torch.tensor([[1.0, math.nan], [0.5, 2.0]], requires_grad=True)
    arguments = utilities, torch.tensor([0, -1]), ~utilities.isnan()
    each = MNLLoss("none")(*arguments)
    assert_close(MNLLoss("sum")(*arguments), each.sum())
    MNLLoss()(*arguments).backward()
    assert utilities.grad[0].tolist() == pytest.approx([-1 / (1 + math.e) / 2, 0])


def test_revenue_range_is_the_extreme_over_all_corners():
    lower, rewards = 2 * randn(50, 4), randn(50, 4)
    upper, mask = lower + 3 * rand(50, 4), rand(50, 4) < 0.8
    corners = [torch.tensor(c) for c in itertools.product([False, True], repeat=4)]
    revenues = torch.stack(
        [F.expected_revenue(upper.where(c, lower), rewards, mask) for c in corners]
    )
    assert_close(revenue_range(lower, upper, rewards, mask), (revenues.amin(0), revenues.amax(0)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.mnl_nll(randn(2), 2), "choice 2 was not offered"),
        (lambda: F.mnl_nll(randn(2), -2), "choice -2 was not offered"),
        (lambda: F.mnl_nll(randn(2), -1, outside_option=False), "not offered"),
        (lambda: F.mnl_nll(randn(2), 0, torch.tensor([False, True])), "not offered"),
        (lambda: F.mnl_nll(randn(3, 2), 0), r"choice must have shape \[3\]"),
        (lambda: F.mnl_hessian(randn(2, 3), randn(4)), r"features \[2, 3\], weight \[4\]"),
        (lambda: MNLLoss("max"), "reduction"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("broken", [math.nan, math.inf])
def test_a_broken_utility_spoils_its_own_request_alone(broken):
    utilities = torch.tensor([[broken, 0.0], [1.0, 0.0]])
    losses = F.mnl_nll(utilities, torch.tensor([1, 1]))
    assert losses.isfinite().tolist() == [False, True]
