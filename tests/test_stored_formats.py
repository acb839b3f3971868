"""Never regenerate these fixtures: they stand for what users have stored.

The expected values are from the release that wrote the files.
"""

import shutil

import numpy as np
import pytest
import torch

import torch_mnlb
from tests.support import ROOT, answer, randn, read_json
from torch_mnlb import Offer, data
from torch_mnlb._files import FORMAT_VERSION
from torch_mnlb.migrations import upgrade_config
from torch_mnlb.migrations.efficientnet import EfficientNet

FORMATS = [ROOT / f"tests/fixtures/format_{number + 1}" for number in range(FORMAT_VERSION)]
LEARNERS = ROOT / "tests/fixtures/format_2/learners"
pytestmark = pytest.mark.filterwarnings("ignore:this agent learned with")
EXPORTS = ROOT / "tests/cases/exports"


def each(listing):
    cases = [
        pytest.param(folder, name, expected, id=f"{folder.name}-{name}")
        for folder in FORMATS
        for name, expected in read_json(folder / listing).items()
    ]
    return pytest.mark.parametrize(("folder", "name", "expected"), cases)


@each("expected.json")
def test_an_agent_opens_and_learns(folder, name, expected):
    agent = torch_mnlb.load(folder / f"{name}.pt")
    agent.update(Offer.from_json((folder / "offer.json").read_text()), -1)
    # Format 2's `Adaptive` took its next step by another method.
    redesigned = folder.name == "format_2" and name in ("Adaptive", "NeuralLinear")
    found = torch.stack(agent.predict(torch.eye(2)))
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=0.25 if redesigned else 1e-6)


@pytest.mark.parametrize(("name", "expected"), read_json(LEARNERS / "as_opened.json").items())
def test_an_adaptive_of_format_2_opens_inside_any_agent(name, expected):
    agent = torch_mnlb.load(LEARNERS.parent / f"{name}.pt")
    np.testing.assert_allclose(torch.stack(agent.predict(torch.eye(2))), expected, atol=1e-6)


@pytest.mark.parametrize(("name", "expected"), read_json(LEARNERS / "expected.json").items())
def test_each_kind_of_format_2_learner_opens_whole_and_learns_on(name, expected):
    stored = torch_mnlb.load(LEARNERS / f"{name}.pt")
    agent = getattr(stored, "proposer", stored)
    rows = [[1, 2, 0.1], [-1, 30, 0], [0, -4, -0.2], [40, 0, 0]]
    features = torch.tensor(rows, dtype=torch.float64).expand(*agent.batch_shape, -1, -1)
    given = {"scores": torch.tensor([-1.0, -2, -3, 0]), "ids": torch.tensor([0, 1, 2, 99])}
    given = {key: given[key] for key in expected["given"]}
    compared = slice(3 if expected["rounds"] else 1)  # with no answers, intervals are the prior's
    for key, keywords in (("predict", given), ("bare", {})):
        found = torch.stack(agent.predict(features, **keywords))
        np.testing.assert_allclose(found[compared], expected[key][compared], atol=1e-9)
    found = agent.diagnostics() | {"weight": agent.weight, "rounds": agent.rounds}
    for key, value in (
        expected["diagnostics"] | {k: expected[k] for k in ("weight", "rounds")}
    ).items():
        np.testing.assert_allclose(found[key], value, atol=1e-9)

    usual = randn(8000, *agent.batch_shape, 4, 3) * torch.tensor([1, 20, 0.1])
    utilities = usual @ torch.tensor([0.5, -0.02, 3]).double() - 4
    offers = Offer.from_items(usual, torch.arange(2).expand(*usual.shape[:-2], 2), **given)
    choice = answer(offers, utilities)
    agent.update(offers[:1], choice[:1])
    if expected["rounds"]:
        np.testing.assert_allclose(
            agent.weight[..., :2], np.array(expected["weight"])[..., :2], atol=0.15
        )
    agent.update(offers, choice)
    assert (agent.predict(usual, **given)[0] - utilities)[..., :2].mean().abs() < 0.4


@each("runs.json")
def test_a_checkpoint_resumes(cli, folder, name, expected):
    shutil.copytree(folder / name, "run")
    cli(*expected["arguments"], "resume=true", "output_dir=run")
    redesigned = (folder.name, name) == ("format_2", "adaptive")
    regret = read_json("run/summary.json")["regret_mean"]
    assert regret == pytest.approx(expected["regret"], 0.3 if redesigned else 1e-3)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_fitted_agent_recommends_and_folds(folder):
    agent, expected = torch_mnlb.load(folder / "fitted.pt"), read_json(folder / "fitted.json")
    offers = data.recommend(agent, EXPORTS / "cat_stock.csv", request="store", reward="price")
    assert offers.item.tolist() == expected["items"]
    assert offers.probability.tolist() == pytest.approx(expected["probabilities"])
    folded = data.fold(agent, EXPORTS / "log.csv", duplicates="keep").coefficients.estimate
    assert folded.tolist() == pytest.approx(expected["folded"])


def test_the_image_network_of_format_3_gives_what_that_release_gave():
    generator, network = torch.Generator().manual_seed(0), EfficientNet().double()
    image, drawn = torch.rand(1, 3, 40, 40, generator=generator), {"dtype": torch.float64}
    for _, value in sorted(network.state_dict().items()):
        if value.dim() > 1:
            value.copy_(torch.randn(value.shape, generator=generator, **drawn))
            value /= value[0].numel() ** 0.5
        elif value.is_floating_point():
            value.copy_(0.5 + torch.rand(value.shape, generator=generator, **drawn))
    expected = [0.15414608477894146, 0.12480394928806184, 0.11852084718712755]
    assert network(image.double())[0].topk(3).values.tolist() == pytest.approx(expected)


@pytest.mark.parametrize("own", ["mine.csv", {"path": "mine.csv"}])
def test_a_resumed_run_keeps_what_a_users_environment_calls_data(own):
    now, then = ({"agent": {}, "env": {"data": own}, "encoder": {}} for _ in "ab")
    before = repr(now)
    upgrade_config(now, then)
    assert repr(now) == before
