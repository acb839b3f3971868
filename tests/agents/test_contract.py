"""What every agent promises."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import torch_mnlb
from tests.support import answer, assert_same_state, ball, rand, refused, snapshot, with_seed
from torch_mnlb import Offer, Rules, agents, encoders, kernels
from torch_mnlb.agents.any_agent import draws_at_random

TRUTH = torch.tensor([1.5, -1.0, 0.5], dtype=torch.float64)
BASELINES = "EpsilonGreedy", "EpochUCB", "EpochThompson"  # These have tests of their own.
NAMES = [n for n in agents.__all__ if n not in ("Agent", "LinearAgent", "Offer", *BASELINES)]


# Kernels serve these in no way that the others do not show, and they are slow.
ON_TORCH_ONLY = {"OFUM2NL", "UCBMNL", "TSMNL", "NoLearning", "Uniform", "NeuralLinear", "FineTuned"}
CASES = [(name, "kernels") for name in [*NAMES, "AdaptiveHead"] if name not in ON_TORCH_ONLY]
CASES += [(name, "torch") for name in NAMES]


@pytest.fixture(params=CASES, ids="-".join)
def make(request):
    name, back_end = request.param

    def build(**options):
        if name == "Adaptive":
            return agents.Adaptive(3, 2, positions=True, seed=0, **options)
        if name == "Guarded":
            return agents.Guarded(agents.Thompson(3, 2, seed=0, **options), 3.0)
        if name == "FineTuned":
            with torch.random.fork_rng():
                torch.manual_seed(1)
                return agents.FineTuned(encoders.Ranker(3, [8]), 2, seed=0, **options)
        if name not in ("NeuralLinear", "AdaptiveHead"):
            return with_seed(getattr(agents, name), 3, 2, 3.0, **options)
        head = (
            agents.Thompson(5, 2, seed=0, **options)
            if name == "NeuralLinear"
            else agents.Adaptive(4, 2, seed=0, **options)
        )
        with torch.random.fork_rng():
            torch.manual_seed(1)
            encoder = encoders.MLP(3, 4, [8], dropout=0.1)
        settings = {"first_refit": 7, "refit_growth": 9, "trainer": {"max_steps": 3}}
        return agents.NeuralLinear(encoder, head, penalty=3.0, **settings)

    with kernels.switched(back_end == "kernels"):
        yield build


def play(agent, rounds, seed=0, requests=()):
    torch.manual_seed(seed)
    shown = []
    for _ in range(rounds):
        features = ball(*requests, *agent.batch_shape, 6, 3)
        offer = agent.select(features, rand(features.shape[:-1]))
        agent.update(offer, answer(offer.to("cpu"), features @ TRUTH))
        shown.append(offer.items.tolist())
    return shown


def learned(agent):
    return {name: value for name, value in snapshot(agent).items() if "random" not in name}


@pytest.mark.parametrize(
    ("requests", "batch"), [((), ()), ((4,), ()), ((), (2,)), ((2, 3), (2, 1)), ((0,), ())]
)
def test_shapes_and_masks(make, requests, batch):
    agent, shape = make(batch_shape=batch), (*requests, *batch)
    for size in (7, 1, 0):
        mask = rand(*shape, size) < 0.6
        features = ball(*shape, size, 3).masked_fill(~mask[..., None], math.nan)
        offer = agent.select(features, rand(*shape, size).masked_fill(~mask, math.nan), mask)
        assert offer.items.shape == (*shape, 2)
        assert nn.functional.pad(mask, (1, 0), value=True).gather(-1, offer.items + 1).all()
        assert ((offer.items[..., 0] != offer.items[..., 1]) | (offer.items[..., 0] < 0)).all()
        agent.update(offer, offer.items[..., 0])
    if isinstance(agent, agents.NeuralLinear):
        vars(agent)["item_dims"] = 1
    given = {"ids": torch.arange(5).expand(*shape, 5)} if agent.takes_scores_and_ids else {}
    mean, lower, upper = agent.predict(ball(*shape, 5, 3), **given)
    assert mean.shape == (*shape, 5)
    assert ((lower <= mean + 1e-9) & (mean <= upper + 1e-9)).all()


def test_select_learns_nothing_and_nothing_available_gives_an_empty_offer(make):
    agent = make()
    play(agent, 3)
    before = learned(agent)
    assert (agent.select(ball(6, 3)).items >= 0).all()
    assert agent.select(ball(6, 3), mask=torch.zeros(6).bool()).items.tolist() == [-1, -1]
    assert_same_state(before, learned(agent))


def test_learns_from_late_shuffled_offers_that_went_through_text(make):
    agent, features = make(), ball(600, 6, 3)
    offers = make().select(features, torch.ones(600, 6))
    choices, order = answer(offers, features @ TRUTH), torch.randperm(600)
    for part in order.split(200):
        agent.update(Offer.from_json(offers[part].to_json()), choices[part])
    items = ball(100, 3)
    mean = agent.predict(items)[0]
    if isinstance(agent, agents.NoLearning):
        assert not mean.any()
    elif isinstance(agent, agents.NeuralLinear):
        assert agent.memory.seen == agent.head.rounds == 600
    else:
        assert torch.stack([mean, items @ TRUTH]).corrcoef()[0, 1] > 0.9


def test_learning_goes_on_alike_after_save_state_dict_and_deepcopy(make, tmp_path):
    agent, fresh = make(batch_shape=(2,)), make(batch_shape=(2,))
    play(agent, 5)
    agent.save(tmp_path / "agent.pt")
    parent, new_parent = nn.Sequential(agent), nn.Sequential(fresh)
    new_parent.load_state_dict(parent.state_dict())
    twins = torch_mnlb.load(tmp_path / "agent.pt"), fresh, copy.deepcopy(parent)[0]
    expected = play(agent, 5, seed=1)
    for twin in twins:
        assert play(twin, 5, seed=1) == expected
        assert_same_state(twin, agent)


def test_bad_input_is_named_and_changes_nothing(make):
    agent, good = make(), ball(6, 3)
    play(agent, 2)
    offer = agent.select(good)
    absent = min({0, 1, 2} - set(offer.items.tolist()))
    broken = Offer(offer.items, offer.features + math.inf, offer.inputs)
    odd = math.inf if isinstance(agent, agents.Adaptive) else math.nan
    for message, call in [
        (r"6, 4\]", lambda: agent.select(ball(6, 4))),
        ("tensor", lambda: agent.select(good.numpy())),
        ("must be dense", lambda: agent.select(good.to_sparse())),
        (
            f"must be finite, got {odd}",
            lambda: agent.select(good.index_fill(0, torch.tensor(2), odd)),
        ),
        ("rewards must be finite", lambda: agent.select(good, torch.full((6,), math.inf))),
        (r"rewards must have shape \[6\], got \[5\]", lambda: agent.select(good, rand(5))),
        ("mask must be a bool", lambda: agent.select(good, None, torch.ones(6))),
        ("capacity is 2", lambda: agent.select(good, rules=Rules(required=torch.ones(6).bool()))),
        (f"choice {absent} was not offered", lambda: agent.update(offer, absent)),
        ("choice -2 was not offered", lambda: agent.update(offer, -2)),
        ("choice must hold integers", lambda: agent.update(offer, 0.0)),
        ("choice must have shape", lambda: agent.update(offer, [-1, -1])),
        ("offer must be an Offer", lambda: agent.update(offer.items, -1)),
        ("must be finite", lambda: agent.update(broken, -1)),
    ]:
        with refused(agent, message):
            call()


def test_a_basket_is_its_choices_or_is_refused_with_the_reason(make):
    agent, twin = make(), make()
    features = ball(3, 6, 3)
    offer = agent.select(features, rules=Rules(fill=True))
    twin.select(features)
    agent.update(offer, torch.tensor([[False, True], [False, False], [True, False]]))
    twin.update(offer, torch.stack([offer.items[0, 1], torch.tensor(-1), offer.items[2, 0]]))
    assert_same_state(agent, twin)
    both = torch.ones(2, dtype=torch.bool)
    if "baskets" not in agent.supports:
        with refused(agent, "assumes one choice a visit"):
            agent.update(offer[0], both)
        return
    agent.update(offer[0], both)
    twin.update(offer[[0, 0]], offer.items[0].sort(descending=True).values)
    torch.testing.assert_close(agent.predict(features), twin.predict(features), rtol=0, atol=0)
    assert getattr(agent, "head", agent).rounds == 4
    with refused(agent, "shape of offer.items"):
        agent.update(offer, both)
    with refused(agent, "empty slot"):
        agent.update(offer[0].widened(3), torch.ones(3, dtype=torch.bool))


def test_reseeding_changes_the_draws_and_nothing_else(make):
    agent, features = make(), ball(40, 6, 3)
    play(agent, 3)
    before, offers = learned(agent), []
    for seed in (7, 7, 8, None, None):
        agent.reseed(seed)
        given = {"ids": torch.arange(6)} if isinstance(agent, agents.FineTuned) else {}
        offers.append(str(agent.select(features, **given).items.tolist()))
    assert offers[0] == offers[1]
    assert len(set(offers)) == (4 if draws_at_random(agent) else 1)
    assert_same_state(before, learned(agent))


def test_a_refused_state_dict_changes_nothing(make):
    agent, other = make(), make()
    play(agent, 2)
    play(other, 8, seed=1)
    before, state = snapshot(agent), other.state_dict()
    last = list(state)[-1]
    for wrong in (state | {"stray": torch.zeros(1)}, state | {last: "no tensor"}):
        with pytest.raises(RuntimeError, match="in loading state_dict"):
            agent.load_state_dict(wrong)
        assert_same_state(before, agent)


def test_a_copy_made_in_inference_mode_can_load_a_state():
    agent = agents.Thompson(3, 2, seed=0)
    with torch.inference_mode():
        twin = copy.deepcopy(agent)
    play(agent, 2)
    twin.load_state_dict(agent.state_dict())
    assert_same_state(twin, agent)


def test_rules_hold(make):
    categories, required = torch.tensor([0, 0, 0, 1, 1, 1]), torch.arange(6) == 4
    rules = Rules(categories=categories, caps=1, required=required, fill=True)
    items = make().select(ball(9, 6, 3), rand(9, 6), rules=rules).items.sort().values
    assert (items[:, 1] == 4).all()
    assert ((items[:, 0] >= 0) & (items[:, 0] < 3)).all()


def test_offer_probabilities_match_frequencies_and_leave_the_generator_alone(make):
    agent, features, rewards = make(), ball(6, 3), rand(6)
    play(agent, 3)
    before = snapshot(agent)
    probabilities = agent.offer_probabilities(features, rewards, samples=2000)
    assert_same_state(before, agent)
    items = agent.select(features.expand(1000, 6, 3), rewards.expand(1000, 6)).items
    frequencies = torch.bincount(items.flatten() + 1, minlength=7)[1:].double() / 1000
    torch.testing.assert_close(probabilities, frequencies, atol=0.07, rtol=0)


@pytest.mark.parametrize("cast", [nn.Module.half, nn.Module.float, lambda m: m.to(torch.bfloat16)])
def test_a_parents_cast_spares_the_statistics(make, cast):
    agent = make()
    play(agent, 3)
    statistics = getattr(agent, "head", agent)
    before = snapshot(statistics)
    cast(nn.Sequential(agent))
    assert_same_state(before, statistics)
    assert (agent.select(ball(6, 3).half()).items >= 0).all()


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_autocast_and_inference_mode_change_nothing(make, mode):
    plain, wrapped = make(dtype=torch.float32), make(dtype=torch.float32)
    with mode():
        offers = play(wrapped, 8)
    assert offers == play(plain, 8)
    assert_same_state(plain, wrapped)
    wrapped.load_state_dict(plain.state_dict())


def test_keeps_no_graph_and_its_offers_suit_autograd(make):
    agent, features = make(), ball(6, 3).requires_grad_()
    offer = agent.select(2 * features, rand(6).requires_grad_())
    agent.update(offer, -1)
    outputs = (offer.features, *offer.inputs.values(), *agent.buffers(), *agent.predict(features))
    assert not any(value.requires_grad for value in outputs)
    (features[offer.items].sum() * offer.features).sum().backward()
    assert features.grad is not None


def test_every_tensor_is_made_on_the_agents_device(make):
    agent, features, rewards = make(device="cpu"), ball(5, 4, 6, 3), rand(4, 6)
    agent.update(agent.select(features[0, 0]), -1)
    with torch.device("meta"):
        for batch in features[:1]:
            offer = agent.select(batch, rewards, rewards > 0.2, rules=Rules(fill=True))
            agent.update(offer, offer.items[:, 0])
        outputs = (*agent.predict(features[0, 0]), agent.select(features[0], rewards).items)
    assert {value.device.type for value in (*outputs, *agent.buffers())} == {"cpu"}


def test_tracing_is_refused(make):
    agent = make()
    with pytest.raises(RuntimeError, match="cannot be traced"):
        torch.jit.trace(lambda features: agent.select(features).items, ball(6, 3))


def test_threads_lose_no_update(make):
    shared, alone = make(), make()
    offer = make().select(ball(6, 3))

    def serve(agent):
        agent.select(torch.ones(6, 3))
        agent.update(offer, offer.items[0])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(serve, [shared] * 24))
    for _ in range(24):
        serve(alone)
    assert_same_state(shared, alone)
