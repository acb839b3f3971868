"""The losses, the Hessian and the revenues under what PyTorch's users apply to any module."""

from functools import partial

import pytest
import torch
from torch.func import grad, hessian, jacrev, vmap

from tests.support import rand, randn
from torch_mnlb import agents, functional, nn


def inputs(kinds, rounds=6):
    """Each letter is an argument. The last item is masked, and holds NaN."""
    hidden = torch.tensor([0, 0, 0, torch.nan])
    ranking = torch.tensor([[0, 2], [1, -1], [2, 1]]).repeat(rounds, 1)[:rounds]
    made = {
        "u": randn(rounds, 4) + (hidden if "m" in kinds else 0),
        "x": randn(rounds, 4, 3) + hidden[:, None],
        "w": randn(rounds, 3),
        "r": rand(rounds, 4) + hidden,
        "c": ranking[:, 1].clone(),
        "k": ranking,
        "g": torch.tensor([0, 0, 1, 1]).repeat(rounds, 1),
        "s": rand(rounds) / 2,
        "m": ~hidden.isnan().repeat(rounds, 1),
    }
    return tuple(made[kind] for kind in kinds)


CALLS = {
    "MNLLoss": (nn.MNLLoss("none"), "uc"),
    "masked MNLLoss": (nn.MNLLoss("none"), "ucm"),
    "MNLHessian": (nn.MNLHessian(), "xwm"),
    "mnl_probabilities": (functional.mnl_probabilities, "um"),
    "mnl_gradient": (functional.mnl_gradient, "xwcm"),
    "ranking_nll": (partial(functional.ranking_nll, outside_option=True), "ukm"),
    "nested_nll": (functional.nested_nll, "ucgsm"),
    "nested_probabilities": (functional.nested_probabilities, "ugsm"),
    "expected_revenue": (functional.expected_revenue, "urm"),
    "revenue_variance": (functional.revenue_variance, "urm"),
}
MEANS = {"mean loss": (nn.MNLLoss(), "ucm"), "mean Hessian": (nn.MNLHessian("mean"), "xwm")}


class Calling(torch.nn.Module):
    def __init__(self, call):
        super().__init__()
        self.call = call

    def forward(self, given):
        return self.call(*given)


def exported(call, given):
    batch = torch.export.Dim("batch")
    shapes = (tuple({0: batch} for _ in given),)
    program = torch.export.export(Calling(call), (given,), dynamic_shapes=shapes).module()
    return lambda *others: program(others)


def compiled(call, given):
    torch.compiler.reset()
    return torch.compile(Calling(call).call, fullgraph=True, backend="aot_eager")


@pytest.mark.parametrize("name", CALLS)
def test_mapped_differentiated_and_on_the_meta_device(name):
    call, kinds = CALLS[name]
    first, *rest = given = inputs(kinds, 3)
    torch.testing.assert_close(vmap(call)(*given), call(*given))
    assert call(*(part.to("meta") for part in given)).shape == call(*given).shape

    def total(value):
        return call(value, *rest).square().sum()

    by_autograd = torch.autograd.functional
    torch.testing.assert_close(grad(total)(first), by_autograd.jacobian(total, first))
    torch.testing.assert_close(jacrev(total)(first), by_autograd.jacobian(total, first))
    torch.testing.assert_close(hessian(total)(first), by_autograd.hessian(total, first))
    assert torch.autograd.gradgradcheck(total, first.nan_to_num().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("transform", [compiled, exported])
@pytest.mark.parametrize("name", CALLS | MEANS)
def test_one_graph_with_no_host_read(name, transform):
    call, kinds = (CALLS | MEANS)[name]
    others = inputs(kinds, 9)
    torch.testing.assert_close(transform(call, inputs(kinds))(*others), call(*others))


@pytest.mark.parametrize("transform", [lambda call, _: vmap(call), compiled, exported])
def test_a_bad_choice_fails_under_each_transform(transform):
    utilities, choice, mask = given = inputs("ucm")
    call = transform(nn.MNLLoss("none"), given)
    for bad in (3, 4, -2, -101):
        with pytest.raises(
            (ValueError, RuntimeError, IndexError), match=r"not offered|out of bounds"
        ):
            call(utilities, torch.full_like(choice, bad), mask)


@pytest.mark.parametrize("outside_option", [True, False])
def test_a_bad_choice_fails_with_no_mask(outside_option):
    for bad in (4, -2, -100, -101, *[-1] * (not outside_option)):
        with pytest.raises(ValueError, match="not offered"):
            functional.mnl_nll(randn(4), bad, outside_option=outside_option)


def test_an_agent_cannot_be_exported():
    agent = agents.Greedy(3, 2)
    with pytest.raises(RuntimeError, match="cannot be traced or exported"):
        torch.export.export(
            Calling(lambda x: agent.select(x).items), ((randn(6, 3),),), strict=False
        )
