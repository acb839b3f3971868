import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

import torch_mnlb
from tests.support import CAMERA_FEATURES, assert_same_state, randn, sample_slots, snapshot
from torch_mnlb import agents, data
from torch_mnlb.data.tables import table
from torch_mnlb.functional import mnl_nll

COLUMNS = {"round": "visit", "choice": "bought", "features": ["a", "b"]}
PLAIN = COLUMNS | {"intercept": False}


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
    result = data.fit(frame.sample(frac=1, random_state=0), **PLAIN)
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
        folded.coefficients, data.fit(frame, **PLAIN).coefficients, atol=1e-5
    )


def test_one_huge_round_does_not_pad_the_others():
    frame, _ = make_log(2000)
    huge = pd.DataFrame({"visit": -1, "bought": False, "a": np.arange(-5000.0, 0), "b": 1.0})
    tracemalloc.start()
    data.fit(pd.concat([frame, huge]), **COLUMNS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * 5000 / 10


@pytest.mark.parametrize("holds", ["counts", "weights"])
def test_counts_and_weights_equal_repeated_rounds(holds):
    frame, _ = make_log()
    thrice = pd.concat([frame.assign(visit=frame.visit + 1000 * n) for n in range(3)])
    keys = COLUMNS | {"item": "item", "duplicates": "keep"}
    frame["item"], thrice["item"] = frame.colour, thrice.colour
    if holds == "weights":
        short, keys = frame.assign(w=3), keys | {"weight": "w", "weight_kind": "frequency"}
    else:
        nothing = ~frame.groupby("visit").bought.any()
        none = pd.DataFrame({"visit": nothing.index, "bought": 3 * nothing, "item": "None"})
        short = pd.concat([frame.assign(bought=3 * frame.bought), none])
    expected, result = data.fit(thrice, **COLUMNS), data.fit(short, **keys)
    pd.testing.assert_frame_equal(result.summary(), expected.summary())
    assert (result.log_likelihood, result.bic) == pytest.approx(
        (expected.log_likelihood, expected.bic)
    )
    folded = data.fold(result.agent, short.assign(visit=short.visit + 5000), duplicates="keep")
    np.testing.assert_allclose(
        folded.coefficients.std_error, result.coefficients.std_error / 2**0.5, rtol=0.01
    )


def test_the_intercept_and_its_error_match_autograd_wherever_zero_lies():
    frame, (features, choice, mask) = make_log()
    result = data.fit(frame.assign(a=frame.a + 1e6), **COLUMNS)
    weight = torch.tensor([*result.coefficients.estimate, 0], dtype=torch.float64)
    weight[2] = result.intercept + 1e6 * weight[0]

    def loss(weight):
        return mnl_nll(features @ weight[:2] + weight[2], choice, mask).sum()

    assert torch.autograd.functional.jacobian(loss, weight).abs().max() < 1e-4
    covariance = torch.autograd.functional.hessian(loss, weight).inverse()
    shift = torch.tensor([-1e6, 0, 1]).double()
    assert result.intercept.std_error == pytest.approx(
        (shift @ covariance @ shift).sqrt().item(), rel=1e-5
    )
    np.testing.assert_allclose(
        result.coefficients.std_error, covariance.diag()[:2].sqrt(), rtol=1e-5
    )
    assert result.scores.predicted_rate == pytest.approx(result.scores.observed_rate)
    assert result.aic == pytest.approx(6 + 2 * loss(weight).item())


@pytest.mark.parametrize("outside_option", [True, False])
def test_item_effects_are_the_posterior_mode_at_a_spread_near_the_truth(outside_option):
    effects, sizes, ids = 0.6 * randn(150), randn(150), torch.rand(4000, 150).argsort()[:, :4]
    scores, slots = randn(4000, 4), torch.tensor([0, -0.5, -1, 0.5]).double()
    truth = effects[ids] + 0.7 * sizes[ids] + 0.5 * scores + slots - 2
    choice = sample_slots(truth + (0 if outside_option else 50))
    columns = {
        "visit": torch.arange(4000)[:, None],
        "item": ids,
        "size": sizes[ids],
        "score": scores,
    }
    columns |= {"slot": torch.arange(4), "bought": choice[:, None] == torch.arange(4)}
    frame = pd.DataFrame({k: v.expand(4000, 4).flatten().numpy() for k, v in columns.items()})
    keys = {"item": "item", "item_effects": True, "score": "score", "position": "slot"}
    result = data.fit(frame, **COLUMNS | {"features": ["size"]}, **keys)
    assert result.item_spread == pytest.approx(0.6, rel=0.2)
    fitted = result.item_effects.estimate[[str(n) for n in range(150)]]
    others = result.coefficients.estimate["size"], result.score_weight, result.intercept or 0
    weight = torch.tensor(
        [*fitted, *result.slot_effects.estimate[1:], *others], dtype=torch.float64
    )

    def utilities(w):
        placed = torch.nn.functional.pad(w[150:153], (1, 0))
        return w[ids] + placed + w[153] * sizes[ids] + w[154] * scores + w[155]

    def loss(w):
        data_part = mnl_nll(utilities(w), choice, outside_option=outside_option).sum()
        return data_part + w[:150].square().sum() / result.item_spread**2 / 2

    assert torch.autograd.functional.jacobian(loss, weight).abs().max() < 0.02
    kept = slice(155 + outside_option)
    errors = torch.autograd.functional.hessian(loss, weight)[kept, kept].inverse().diag().sqrt()
    assert result.coefficients.std_error["size"] == pytest.approx(errors[153].item(), rel=0.01)
    served = result.agent.predict(sizes[ids, None], scores=scores, ids=ids)[0]
    gap = served[:, 0] - utilities(weight)[:, 0]
    assert (gap if outside_option else gap - gap.mean()).abs().max() < 1e-6
    later = data.fold(result.agent, frame.assign(visit=frame.visit + 5000, item=frame.item + 1))
    assert later.agent.knows([150]) > result.agent.knows([150])


def test_a_folder_beyond_the_row_limit_gives_the_same_fit(tmp_path, monkeypatch):
    frame, _ = make_log(1000)
    frame = frame.assign(item=frame.index % 37, person=frame.visit // 9).sample(
        frac=1, random_state=0
    )
    for number in range(3):  # rounds straddle the parts
        (tmp_path / f"part=00{number}").mkdir()
        frame[number::3].to_parquet(tmp_path / f"part=00{number}" / "data.parquet")
    (tmp_path / "_SUCCESS").touch()
    keys = COLUMNS | {"features": ["a", "colour"], "categorical": ["colour"], "cluster": "person"}
    keys |= {"item": "item", "item_effects": True}
    whole = data.fit(tmp_path, **keys)
    assert (
        data.fit(tmp_path, **COLUMNS, where={"part": "001"}).rounds == frame[1::3].visit.nunique()
    )
    monkeypatch.setattr(table, "MAX_ROWS", 2500)
    in_passes = data.fit(tmp_path, **keys)
    pd.testing.assert_frame_equal(in_passes.summary(), whole.summary(), rtol=1e-3, atol=1e-4)
    assert in_passes.log_likelihood == pytest.approx(whole.log_likelihood)
    assert data.fit(tmp_path, **keys, holdout=0.3).held_out.rounds == pytest.approx(300, abs=120)


def test_many_categories_take_the_memory_of_their_column():
    ids = torch.randint(300, (9000, 3))
    choice = sample_slots(randn(300)[ids] / 3)
    columns = {
        "visit": torch.arange(9000)[:, None],
        "kind": ids,
        "bought": choice[:, None] == torch.arange(3),
    }
    frame = pd.DataFrame({k: v.expand(9000, 3).flatten().numpy() for k, v in columns.items()})
    tracemalloc.start()
    result = data.fit(frame, **COLUMNS | {"features": ["kind"]}, categorical=["kind"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 27000 * 300
    weight = torch.tensor(
        result.coefficients.estimate[[f"kind={n}" for n in range(300)]].to_numpy()
    )
    assert (
        torch.autograd.functional.jacobian(lambda w: mnl_nll(w[ids], choice).sum(), weight)
        .abs()
        .max()
        < 1e-4
    )


@pytest.mark.parametrize("cluster", [False, "person"])
def test_held_out_rounds_are_the_last_or_whole_clusters(cluster):
    frame, _ = make_log()
    result = data.fit(
        frame.assign(person=frame.visit % 4), **COLUMNS, holdout=0.25, cluster=cluster
    )
    sides = [frame.visit % 4 != n for n in range(4)] if cluster else [frame.visit < 225]
    fits = [data.fit(frame[side], **COLUMNS) for side in sides]
    (match,) = (
        n
        for n, fit in enumerate(fits)
        if fit.log_likelihood == pytest.approx(result.log_likelihood)
    )
    later = data.evaluate(fits[match].agent, frame[~sides[match]])
    assert result.held_out.log_likelihood == pytest.approx(later.log_likelihood)
