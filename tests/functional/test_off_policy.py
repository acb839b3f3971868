import math

import numpy as np
import pytest
import scipy.stats
import torch

from tests.support import rand, randn
from torch_mnlb import functional


def test_the_interval_of_a_mean_matches_scipy_and_counts_equal_repeats():
    values, times = randn(50), torch.randint(1, 4, (50,))
    repeated = values.repeat_interleave(times).numpy()
    expected = scipy.stats.norm.interval(0.95, repeated.mean(), scipy.stats.sem(repeated))
    found = functional.mean_interval(values, frequencies=times)
    assert (found.lower.item(), found.upper.item()) == pytest.approx(expected)


def test_copies_within_a_cluster_add_no_certainty():
    values, clusters = randn(30), torch.arange(30).repeat(5)
    copied = functional.mean_interval(values.repeat(5), clusters=clusters)
    torch.testing.assert_close(copied, functional.mean_interval(values))


def test_every_estimator_covers_the_truth_and_a_wrong_model_is_corrected():
    logging, target = torch.tensor([0.6, 0.3, 0.1]), torch.tensor([0.1, 0.2, 0.7])
    rates, believed = torch.tensor([0.1, 0.2, 0.4]), torch.tensor([0.3, 0.3, 0.1])
    truth, covered = target @ rates, []
    for _ in range(300):
        shown = torch.multinomial(logging, 1000, True).unsqueeze(-1)
        earned = (rand(1000, 1) < rates[shown]).float()
        weights = functional.importance_weights(target[shown], logging[shown])
        model = (target @ believed).expand(1000)
        estimates = (
            functional.ips(weights, earned),
            functional.snips(weights, earned),
            functional.doubly_robust(weights, earned, believed[shown], model),
        )
        covered.append([bool(e.lower <= truth <= e.upper) for e in estimates])
    assert np.mean(covered, 0) == pytest.approx([0.95] * 3, abs=0.035)


def test_the_effective_sample_size_by_hand():
    assert functional.effective_sample_size(torch.tensor([[1.0], [3.0], [0.0]])) == 1.6


@pytest.mark.parametrize("wrong", [0.0, 1.5, math.nan])
def test_impossible_propensities_are_named_unless_masked(wrong):
    target, logged = torch.tensor([[0.5, 0.5]]), torch.tensor([[0.25, wrong]])
    with pytest.raises(ValueError, match=r"must lie in \(0, 1\]"):
        functional.importance_weights(target, logged)
    mask = torch.tensor([True, False])
    assert functional.importance_weights(target, logged, mask).tolist() == [[2, 0]]
