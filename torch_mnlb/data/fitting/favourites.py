"""Users' records with items, and how far those predict, from a log that was just fitted."""

import numpy as np
import pandas as pd
import torch

from torch_mnlb._constants import FAVOURITE_SPREADS
from torch_mnlb.agents import Adaptive
from torch_mnlb.data.estimation.blocks import DesignBlock, SpillingList
from torch_mnlb.data.estimation.likelihood import Likelihood
from torch_mnlb.data.estimation.optimum import Prior, minimise
from torch_mnlb.data.estimation.rows import softmax_by_round
from torch_mnlb.data.evaluation.scoring import shown_utilities
from torch_mnlb.data.logs.choice_log import ChoiceLog
from torch_mnlb.data.predictor import Predictor
from torch_mnlb.estimators.adaptive.favourites import favourite_terms, pair_keys, surprises
from torch_mnlb.model.terms import Terms


def start_favourites(agent: Adaptive, log: ChoiceLog) -> None:
    """Each round is predicted from the user's rounds before it, in the order of the log."""
    assert log.users is not None
    assert log.records.ids is not None
    rounds, rows = np.flatnonzero(log.groups.sizes), log.groups.order
    starts, none = np.append(log.groups.starts[rounds], len(rows)), np.zeros(0, np.intp)
    utilities = shown_utilities(Predictor(agent, log.records), log)[rows]
    expected = torch.from_numpy(softmax_by_round(utilities, starts, log.outside_option)[0])
    users, ids = log.users[log.rounds[rows]], log.records.ids[rows]
    visits = torch.from_numpy(log.sizes[log.rounds[rows]])
    sold = torch.from_numpy(log.counts[rows]) / visits.clamp_min(1)
    each = pd.DataFrame(
        surprises(sold, expected) * (visits * torch.from_numpy(users != -1))[:, None]
    )
    by_pair = each.groupby(pair_keys(users, ids))
    offsets, design = favourite_terms(torch.tensor((by_pair.cumsum() - each).to_numpy()))

    terms, weights = Terms(favourite=3), log.weights[log.rounds[rows]]
    observed = design.numpy(), utilities + offsets.numpy(), log.counts[rows] * weights, none
    sizes = (log.sizes * log.weights)[rounds]
    blocks = SpillingList[DesignBlock](on_disk=False)
    blocks.append(DesignBlock(*observed, starts, sizes, none, none, none, rows))
    prior = Prior(np.zeros(3), np.diag(np.array(FAVOURITE_SPREADS) ** -2), np.ones(3, bool))
    found = minimise(Likelihood(blocks, terms, log.outside_option), prior, prior.centre)

    state, at = agent.estimator, agent.estimator.terms.favourite
    state.mean[..., at] = state.mean.new_tensor(found.weight)
    state.root[..., at, at] = state.mean.new_tensor(np.linalg.cholesky(found.covariance))
    # The latest come first, in case the table has no room for all.
    who, what = (
        torch.tensor(part[::-1, None].copy(), device=agent.device) for part in (users, ids)
    )
    places = state.pairs.register_pairs(who, what, torch.ones_like(who, dtype=torch.bool), 0)
    records = state.mean.new_tensor(each.to_numpy()[::-1].copy())
    state.pairs.add(places.flatten().expand(*agent.batch_shape, -1), records)
