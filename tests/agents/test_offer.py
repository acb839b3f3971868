import pytest
import torch

from tests.support import randn
from torch_mnlb import Offer, agents


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_split_text_and_join_are_exact(dtype):
    offer = Offer.from_items(randn(5, 4, 3).to(dtype), torch.tensor([[2, -1]] * 5))
    again = Offer.cat([Offer.from_json(part.to_json()) for part in offer.split(2)])
    torch.testing.assert_close(
        (again.items, again.features), (offer.items, offer.features), atol=0, rtol=0
    )


def test_offers_of_different_sizes_join():
    joined = Offer.stack([Offer.from_items(randn(4, 2), items) for items in ([3], [0, 1, 2])])
    assert joined.items.tolist() == [[3, -1, -1], [0, 1, 2]]


def test_an_offer_does_not_change_with_the_callers_tensor():
    features = torch.ones(2, 2).double()
    offer = agents.Greedy(2, 2).select(features)
    features.zero_()
    assert offer.features.all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Offer.from_items(randn(4, 2), [4]), "below 4, got 4"),
        (lambda: Offer.from_items(randn(4, 2), [1, 1]), "twice"),
        (lambda: Offer.from_json('{"format": "torch_mnlb.offer", "format_ver'), "not a whole"),
        (lambda: Offer.from_json("[]"), "not a torch_mnlb offer"),
        (lambda: Offer.from_json('{"format": "torch_mnlb.offer", "format_version": 99}'), "newer"),
        (lambda: Offer.stack([Offer.from_items(randn(4, d), [1]) for d in (2, 3)]), "agree"),
    ],
)
def test_bad_offers_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
