import numpy as np
import pandas as pd
import pytest

import torch_mnlb
from tests.support import CAMERA_FEATURES, read_json
from torch_mnlb import data

KEYS = {"round": "visit", "choice": "bought", "features": ["size"]}


def log_of(liking, rounds=1500):
    """Half the users are tall, and `liking(tall)` is their coefficient."""
    generator = np.random.default_rng(0)
    user, size = generator.integers(100, size=rounds), generator.normal(size=(rounds, 3))
    appeal = np.pad(liking(user % 2)[:, None] * size - 1, ((0, 0), (0, 1)))
    chosen = (appeal + generator.gumbel(size=appeal.shape)).argmax(1)[:, None] == np.arange(3)
    rows = {"visit": np.arange(rounds), "user": user, "tall": user % 2}
    frame = pd.DataFrame({name: column.repeat(3) for name, column in rows.items()})
    return frame.assign(size=size.ravel(), bought=chosen.ravel())


def test_users_never_seen_get_the_taste_of_their_columns(cli):
    log_of(lambda tall: 3.0 * tall - 1.5).to_csv("log.csv", index=False)
    keys = "data.round=visit", "data.choice=bought", "data.features=[size]", "data.cluster=user"
    cli("fit", "encoder=taste", "data.context=[tall]", "data.path=log.csv", *keys, "output_dir=fit")
    catalogue = pd.DataFrame({"tall": [0, 0, 1, 1], "item": ["s", "l"] * 2, "size": [-1, 1] * 2})
    offers = data.recommend(torch_mnlb.load("fit/agent.pt"), catalogue, request="tall", capacity=1)
    assert offers.item.tolist() == ["s", "l"]
    assert offers.probability.tolist() == pytest.approx([0.62, 0.62], abs=0.07)
    cli("evaluate", "checkpoint=fit/agent.pt", "data.path=log.csv", "logger=none", "output_dir=e")
    fitted = read_json("fit/fit.json")["log_likelihood"]
    assert read_json("e/evaluation.json")["log_likelihood"] == pytest.approx(fitted)


def test_columns_that_say_nothing_leave_the_plain_model():
    log = log_of(lambda tall: 0 * tall + 1.0)
    result = data.fit(log, context=["tall"], encoder="taste", **KEYS)
    assert "this is the plain model" in result.notes[-1]
    assert result.log_likelihood == pytest.approx(data.fit(log, **KEYS).log_likelihood)


def test_real_peoples_last_tasks_are_predicted_from_their_first(real_data):
    camera = pd.read_csv(real_data / "camera.csv")
    early = camera.groupby("respondent").task.rank("dense") <= 12
    keys = {"round": ["respondent", "task"], "choice": "choice", "features": CAMERA_FEATURES}
    with pytest.raises(ValueError, match=r"name it in data.user, or set encoder=taste"):
        data.fit(camera[early], context=["respondent"], **keys)
    agent = data.fit(camera[early], context=["respondent"], encoder={}, **keys).agent
    known = data.evaluate(agent, camera[~early])
    strangers = data.evaluate(agent, camera[~early].assign(respondent=lambda t: t.respondent + 999))
    assert -known.log_likelihood / known.rounds < 0.97
    assert -strangers.log_likelihood / strangers.rounds < 1.26  # the plain model has 1.22


def test_a_text_column_carries_over_to_new_words(text_model):
    titles = np.array(["red wine", "cold beer", "apple juice", "hammer", "steel nails", "drill"])
    shown = np.random.default_rng(0).integers(6, size=1500)
    bought = np.random.default_rng(1).random(1500) < np.where(shown < 3, 0.5, 0.05)
    log = pd.DataFrame({"visit": range(1500), "title": titles[shown], "bought": bought})
    keys = KEYS | {
        "features": ["title"],
        "text": ["title"],
        "text_model": text_model,
        "text_dim": 2,
    }
    catalogue = pd.DataFrame({"item": ["tool", "drink"], "title": ["screwdriver", "lemonade"]})
    offers = data.recommend(data.fit(log, **keys).agent, catalogue, capacity=1)
    assert offers.item.tolist() == ["drink"]
