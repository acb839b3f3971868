import numpy as np
import pandas as pd
import pytest
import torch

import torch_mnlb
from tests.support import CAMERA_FEATURES, assert_same_state, randn, sample_slots, snapshot
from torch_mnlb import agents, data
from torch_mnlb.data.logs.log import ChoiceLog, Layout
from torch_mnlb.functional import mnl_nll

COLUMNS = {"round": "visit", "choice": "bought", "features": ["a", "b"]}


def make_log(rounds=300):
    features, mask = randn(rounds, 4, 2), torch.rand(rounds, 4) < 0.7
    mask[:, 0] = True
    choice = sample_slots(features @ torch.tensor([1.0, -0.5]).double(), mask)
    visit, slot = mask.nonzero(as_tuple=True)
    columns = {
        "visit": visit,
        "bought": slot == choice[visit],
        "a": features[mask][:, 0],
        "b": features[mask][:, 1],
    }
    frame = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    return frame.assign(colour=np.array(["red", "green", "blue"])[slot % 3]), (
        features,
        choice,
        mask,
    )


def test_the_estimate_and_its_errors_match_autograd():
    frame, (features, choice, mask) = make_log()
    result = data.fit(frame.sample(frac=1, random_state=0), **COLUMNS)
    weight = torch.tensor(result.coefficients["estimate"].to_numpy())

    def loss(weight):
        return mnl_nll(features @ weight, choice, mask).sum()

    assert result.log_likelihood == pytest.approx(-loss(weight))
    assert torch.autograd.functional.jacobian(loss, weight).abs().max() < 1e-5
    hessian = torch.autograd.functional.hessian(loss, weight)
    np.testing.assert_allclose(result.coefficients["std_error"], hessian.inverse().diag().sqrt())
    torch.testing.assert_close(result.agent.weight, weight)
    torch.testing.assert_close(result.agent.estimator.hessian, hessian, rtol=0.01, atol=0)


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_rescaling_a_column_changes_only_its_coefficient(real_data, factor):
    frame = pd.read_csv(real_data / "camera.csv")
    columns = {"round": ["respondent", "task"], "choice": "choice", "features": CAMERA_FEATURES}
    plain, scaled = (data.fit(frame.assign(price=frame.price * f), **columns) for f in (1, factor))
    scaled.coefficients.loc["price"] *= factor
    np.testing.assert_allclose(scaled.coefficients, plain.coefficients, rtol=1e-7)
    assert scaled.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-7)


def test_unavailable_rows_are_ignored_whatever_they_hold():
    frame, _ = make_log()
    hidden = frame.assign(bought=False, a=np.nan, stocked="no")
    both = pd.concat([frame.assign(stocked="yes"), hidden])
    expected = data.fit(frame, **COLUMNS).coefficients
    pd.testing.assert_frame_equal(
        data.fit(both, **COLUMNS, available="stocked").coefficients, expected
    )


def test_a_level_is_dropped_only_where_the_model_could_not_tell_it_apart():
    frame, _ = make_log()
    columns = COLUMNS | {
        "features": ["colour", "a", "a:colour", "b:colour"],
        "categorical": ["colour"],
    }
    result = data.fit(frame, **columns, reference={"colour": "red"})
    assert list(result.coefficients.index) == [
        *("colour=red", "colour=blue", "colour=green", "a", "a:colour=blue", "a:colour=green"),
        *("b:colour=red", "b:colour=blue", "b:colour=green"),
    ]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda f: {"c": 3 * f.a + 1e3, "d": 1.0}, "'a', 'c', 'd' are collinear"),
        (lambda f: {"c": 0.0}, "'c' never differs"),
        (lambda f: {"c": f.bought & (f.visit < 9)}, "perfect separation by 'c', so"),
        (lambda f: {"c": f.a + (f.bought & (f.visit < 9))}, "perfect separation by 'a', 'c', so"),
    ],
)
def test_unidentified_models_are_named(extra, message):
    frame, _ = make_log()
    added = extra(frame)
    columns = COLUMNS | {"features": ["a", "b", *added]}
    with pytest.raises(ValueError, match=message):
        data.fit(frame.assign(**added), **columns)
    if "never" not in message:
        assert (
            data.fit(frame.assign(**added), **columns, ridge=1).coefficients.estimate.abs().max()
            < 20
        )


def test_an_outlier_is_not_mistaken_for_separation():
    frame, _ = make_log()
    frame.loc[(~frame.bought).idxmax(), "b"] = 1e6
    assert data.fit(frame, **COLUMNS).coefficients.estimate["b"] == pytest.approx(-0.5, abs=0.25)


def test_folding_a_second_log_is_close_to_fitting_both(tmp_path):
    frame, _ = make_log(2000)
    data.fit(frame[frame.visit < 1000], **COLUMNS).agent.save(tmp_path / "agent.pt")
    agent = torch_mnlb.load(tmp_path / "agent.pt")
    before, both = snapshot(agent), data.fit(frame, **COLUMNS).coefficients
    folded = data.fold(agent, frame[frame.visit >= 1000])
    assert ((folded.coefficients.estimate - both.estimate).abs() < 0.1 * both.std_error).all()
    np.testing.assert_allclose(folded.coefficients.std_error, both.std_error, rtol=0.05)
    assert folded.agent.rounds == 2000
    assert_same_state(before, agent)


def test_a_log_folds_into_any_agent_that_learns():
    frame, _ = make_log()
    folded = data.fold(
        agents.UCBMNL(2, 2, 2.0, regularization=1e-6, batch_shape=(2,)), frame, **COLUMNS
    )
    np.testing.assert_allclose(
        folded.coefficients, data.fit(frame, **COLUMNS).coefficients, atol=1e-5
    )


def test_one_huge_round_does_not_pad_the_others():
    frame, _ = make_log()
    huge = pd.DataFrame({"visit": -1, "bought": False, "a": np.arange(5000.0), "b": 1.0})
    blocks = ChoiceLog(pd.concat([frame, huge]), Layout(**COLUMNS)).columns()
    assert sum(block.offsets.numel() for block in blocks) < 1.3 * (len(frame) + 5300)
