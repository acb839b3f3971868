"""What must hold on any device. These checks need neither pandas nor Hydra."""

import torch

from tests.support import answer, ball, rand, randn, with_seed
from torch_mnlb import Rules, agents, encoders, estimators, functional, nn


def all_agents(device):
    for name in sorted(set(agents.__all__) - {"Agent", "LinearAgent", "Offer", "NeuralLinear"}):
        if name == "Guarded":
            yield agents.Guarded(agents.Thompson(3, 2, device=device, seed=0), 3.0)
        elif name in ("FineTuned", "EpsilonGreedy"):
            torch.manual_seed(0)
            yield getattr(agents, name)(encoders.Ranker(3, [8]), 2, device=device, seed=0)
        elif name.startswith("Epoch"):
            yield with_seed(getattr(agents, name), 3, 2, 6, device=device)
        elif name == "Adaptive":
            yield agents.Adaptive(3, 2, positions=True, device=device, seed=0)
        else:
            yield with_seed(getattr(agents, name), 3, 2, 3.0, device=device)
    yield agents.Thompson(3, 2, 0.3, intercept=True, forgetting=0.9, device=device, seed=0)


def play(agent, device, rounds=3):
    torch.manual_seed(0)
    for number in range(rounds):
        features, rewards, mask = ball(2, 6, 3), rand(2, 6), rand(2, 6) < 0.8
        given = {"rules": Rules(categories=torch.arange(6) % 3, caps=1)} if number % 2 else {}
        if agent.takes_scores_and_ids:
            given |= {
                "scores": rand(2, 6).to(device),
                "ids": torch.arange(6),
                "user": torch.tensor([7, 7]),
            }
        offer = agent.select(features.to(device), rewards, mask, propensities=2, **given)
        agent.update(offer, answer(offer.to("cpu"), features.sum(-1)))
    if "rankings" in agent.supports:
        agent.update(offer, ranking=offer.items)
    known = {name: torch.zeros(6, dtype=torch.long) for name in ("scores", "ids") if name in given}
    return agent.predict(features[0].to(device), **known)[0].cpu()


def every_agent(device):
    for there, here in zip(all_agents(device), all_agents("cpu"), strict=True):
        expected = play(here, "cpu")
        torch.testing.assert_close(play(there, device), expected, atol=1e-6, rtol=0)
        assert {value.device for value in (*there.buffers(), *there.diagnostics().values())} == {
            device
        }


def refits(device):
    for encoder_on, head_on, penalty in (
        (device, device, None),
        ("cpu", device, 3.0),
        (device, "cpu", None),
    ):
        encoder, seen = encoders.MLP(3, 4, [8], dropout=0.1).to(encoder_on), set()
        encoder.register_forward_hook(lambda module, _, out, seen=seen: seen.add(out.device.type))
        settings = {"first_refit": 6, "penalty": penalty, "trainer": {"max_steps": 2}}
        head = agents.Adaptive(4, 2, device=head_on, seed=0)
        play(agent := agents.NeuralLinear(encoder, head, **settings), "cpu", rounds=4)
        assert agent.diagnostics()["refit_loss"] > 0
        assert seen == {torch.device(encoder_on).type}


def every_estimator(device):
    features, choices = ball(20, 4, 3), torch.randint(-1, 4, (20,))
    for name in sorted(set(estimators.__all__) - {"Estimator"}):
        there, here = (getattr(estimators, name)(3, 3.0, device=on) for on in (device, "cpu"))
        for offered, choice in zip(features, choices, strict=True):
            there.update(offered.to(device), choice.to(device))
            here.update(offered, choice)
        assert here.weight.norm() > 0.01
        torch.testing.assert_close(there.weight.cpu(), here.weight, atol=1e-6, rtol=0)


def losses(device):
    features, weight, mask = randn(8, 4, 3), randn(3), rand(8, 4) < 2
    ranking = rand(8, 4).argsort()[:, :2]
    for call, given in (
        (nn.MNLLoss(), (features @ weight, ranking[:, 0], mask)),
        (nn.MNLHessian(), (features, weight, mask)),
        (functional.ranking_nll, (features @ weight, ranking, mask)),
    ):
        torch.testing.assert_close(call(*(part.to(device) for part in given)).cpu(), call(*given))


CHECKS = every_agent, every_estimator, losses, refits
