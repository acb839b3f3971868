import csv
import math

import pandas as pd
import pytest
import torch

from torch_mnlb import agents, data
from torch_mnlb.data.tables.writing import write_csv

CATALOGUE = pd.DataFrame(
    {
        "user": ["u1", "u2", "u1", "u1", "u3"],
        "item": ["007", "007", "7", "x", "y"],
        "size": [1.0, 0.0, 2.0, 0.0, None],
        "price": [2.0, 4.0, 2.0, 0.1, None],
        "stocked": [1, 1, 1, 1, 0],
    }
)


def test_offers_probabilities_and_revenue_by_hand():
    agent = agents.Greedy(1, 1, intercept=False)
    agent.estimator.weight.fill_(math.log(2))
    columns = {"request": "user", "reward": "price", "available": "stocked", "features": ["size"]}
    offers = data.recommend(agent, CATALOGUE, **columns, capacity=3)
    assert offers[["user", "rank", "item"]].fillna("").to_numpy().tolist() == [
        ["u1", 1, "7"],
        ["u1", 2, "007"],
        ["u2", 1, "007"],
        ["u3", 0, ""],
    ]
    assert offers.probability.tolist() == pytest.approx([4 / 7, 2 / 7, 1 / 2, 0])
    assert offers.expected_revenue.tolist() == pytest.approx([12 / 7, 12 / 7, 2, 0])
    assert agent.capacity == 1


def test_unseen_categories_and_repeated_ids_are_named():
    log = pd.DataFrame(
        {"visit": range(4), "bought": [0, 1, 0, 1], "user": ["u1", "u1", "u2", "u2"]}
    )
    agent = data.fit(
        log, round="visit", choice="bought", features=["user"], categorical=["user"]
    ).agent
    with pytest.warns(UserWarning, match=r"\['u3'\]; they are scored from the prior"):
        data.recommend(agent, CATALOGUE, request="user")
    with pytest.raises(ValueError, match="row 1, column 'item': '007' is listed twice"):
        data.recommend(agent, CATALOGUE)
    assert torch.equal(agent.weight, torch.zeros(2).double())


def test_written_text_cannot_run_as_a_formula(tmp_path):
    texts = ["=1+1", "@a", " +b", "-c", "\t=d", "a\r=e", "-5", "007"]
    write_csv(tmp_path / "out.csv", pd.DataFrame({"=id": texts, "gain": -1.5}))
    with (tmp_path / "out.csv").open(newline="") as stream:
        ids, gains = zip(*csv.reader(stream), strict=True)
    assert ids == ("'=id", "'=1+1", "'@a", "' +b", "'-c", "'\t=d", "a\r=e", "-5", "007")
    assert set(gains) == {"gain", "-1.5"}


def test_a_new_category_is_scored_as_the_average_of_the_known_ones():
    agent = agents.Greedy(2, 1, intercept=False)
    agent.estimator.weight.copy_(torch.tensor([1.0, 3.0]))
    features = [[("kind", "a")], [("kind", "b")]]
    agent.metadata["schema"] = {"features": features, "levels": {"kind": ["a", "b"]}}
    with pytest.warns(UserWarning, match="categories that the fitted log had not"):
        offers = data.recommend(agent, pd.DataFrame({"kind": ["new"]}))
    assert offers.probability.item() == pytest.approx(torch.tensor(2.0).sigmoid().item())
