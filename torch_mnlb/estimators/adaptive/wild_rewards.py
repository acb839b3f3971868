"""A reward far beyond the others of its request has to earn its place.

An item's effect falls too slowly to outweigh a placeholder such as 9999, and the item may have no
id. So each band of such rewards has a *drought*: the sales that were expected of it, less a credit
for those that were made. As a drought grows, the reward counts for less.
"""

import torch
from torch import Tensor

from torch_mnlb import _constants as constants
from torch_mnlb._linalg import deciles


def median_reward(rewards: Tensor) -> Tensor:
    """`[..., 1]`, of the positive `rewards` `[..., N]`."""
    return deciles(rewards.where(rewards > 0, torch.nan))[..., 1:2]


def wild(rewards: Tensor) -> Tensor:
    """The rewards that are wild, with zero for the others."""
    return rewards.where(rewards > constants.WILD_REWARD * median_reward(rewards), 0)


def credited(droughts: Tensor, rewards: Tensor) -> Tensor:
    """What `rewards` `[..., *batch_shape, N]` count for, given `[*batch_shape, bands]`."""
    first, last = constants.DROUGHT
    given, beyond = rewards.double(), wild(rewards.double())
    drought = droughts.expand(*rewards.shape[:-1], -1).gather(-1, _bands(beyond))
    doubt = ((drought - first) / (last - first)).clamp(0, 1)
    return torch.where(beyond > 0, given * (median_reward(given) / given) ** doubt, given)


def learn_droughts(droughts: Tensor, rewards: Tensor, shares: Tensor, sold: Tensor) -> None:
    """For the `wild` rewards `[*batch_shape, rounds, K]` of offers, and their items' `shares`."""
    usual = shares.sum(-1, keepdim=True) / (shares > 0).sum(-1, keepdim=True).clamp_min(1)
    expected = shares.maximum(constants.LEAST_EXPECTED * usual) * (rewards > 0)
    bands = _bands(rewards).flatten(-2)
    droughts.scatter_add_(-1, bands, expected.flatten(-2))
    sales = torch.zeros_like(droughts).scatter_add_(-1, bands, (sold * (rewards > 0)).flatten(-2))
    ended = (droughts.clamp_max(0) - constants.SALE_CREDIT * sales).clamp_min(
        -constants.MOST_CREDIT
    )
    droughts.copy_(ended.where(sales > 0, droughts))


def _bands(rewards: Tensor) -> Tensor:
    steps = rewards.double().where(rewards > 0, 1).log2() * constants.BANDS_AN_OCTAVE
    return steps.floor().long() % constants.BANDS
