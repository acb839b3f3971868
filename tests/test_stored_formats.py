"""Never regenerate these fixtures: they stand for what users have stored.

The expected values are from the release that wrote the files.
"""

import shutil

import numpy as np
import pytest
import torch

import torch_mnlb
from tests.support import ROOT, read_json
from torch_mnlb import Offer, data
from torch_mnlb._files import FORMAT_VERSION

FORMATS = [ROOT / f"tests/fixtures/format_{number + 1}" for number in range(FORMAT_VERSION)]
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
    np.testing.assert_allclose(
        torch.stack(agent.predict(torch.eye(2))), expected, rtol=1e-4, atol=1e-6
    )


@each("runs.json")
def test_a_checkpoint_resumes(cli, folder, name, expected):
    shutil.copytree(folder / name, "run")
    cli(*expected["arguments"], "resume=true", "output_dir=run")
    assert read_json("run/summary.json")["regret_mean"] == pytest.approx(expected["regret"], 1e-3)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
@pytest.mark.filterwarnings("ignore:the agent has learned rounds")
def test_a_fitted_agent_recommends_and_folds(folder):
    agent, expected = torch_mnlb.load(folder / "fitted.pt"), read_json(folder / "fitted.json")
    offers = data.recommend(agent, EXPORTS / "cat_stock.csv", request="store", reward="price")
    assert offers.item.tolist() == expected["items"]
    assert offers.probability.tolist() == pytest.approx(expected["probabilities"])
    folded = data.fold(agent, EXPORTS / "log.csv").coefficients.estimate
    assert folded.tolist() == pytest.approx(expected["folded"])
