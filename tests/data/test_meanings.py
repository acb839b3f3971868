"""A log is read rightly, or refused with the keys that settle it. A clean one is never refused."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from torch_mnlb import agents, data, serving
from torch_mnlb.tracking import evaluation_report

KEYS = {"round": "visit", "choice": "bought", "item": "item", "features": ["stars", "price"]}
POLICY = {"reward": "price", "propensity": "propensity"}


def shop(seed=0, visits=2000, shown=2, lift=2.0, size=12, slots=0.0, pinned=False):
    """The items, and a log of random offers. If `pinned`, the first item goes on top."""
    rng = np.random.default_rng(seed)
    items = pd.DataFrame(
        {"item": [f"i{n}" for n in range(size)], "stars": rng.uniform(2.5, 5, size).round(1)}
    )
    items["price"] = rng.lognormal(3.6, 0.6, size).round()
    rows = rng.random((visits, size)).argsort()[:, :shown]
    rows = np.take_along_axis(rows, np.argsort(rows >= pinned, kind="stable"), 1)
    utility = (lift - 4.5 + 0.8 * items.stars - 0.02 * items.price).to_numpy()[
        rows
    ] - slots * np.arange(shown)
    picked = (np.pad(utility, ((0, 0), (0, 1))) + rng.gumbel(size=(visits, shown + 1))).argmax(1)
    log = items.iloc[rows.ravel()].reset_index(drop=True)
    bought = (picked[:, None] == np.arange(shown)).ravel() * 1
    return items, log.assign(
        visit=log.index // shown + seed * 10**6, bought=bought, propensity=shown / size
    )


def same(first, second):
    pd.testing.assert_frame_equal(first.summary(), second.summary(), rtol=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_clean_logs_are_never_refused(seed, monkeypatch):
    monkeypatch.setattr("torch_mnlb.data.evaluation.replaying._MOST_DRAWS", 8)
    rng = np.random.default_rng(seed)
    shown, size = rng.integers(1, 6), rng.choice([8, 30, 500])
    _, log = shop(
        seed, rng.choice([400, 3000]), shown, rng.uniform(0, 3), size, slots=rng.uniform(0, 0.5)
    )
    log["sale"], log["slot"] = rng.integers(2, size=len(log)), log.index % shown + 1
    log["user"], log["clicked"] = log.visit % 70, log.bought | (rng.random(len(log)) < 0.2)
    log["views"], log["in_stock"] = rng.pareto(1.2, len(log)).round(), 1
    features = [["stars", "price"], ["sale"], ["price", "views", "sale"]][seed % 3]
    if seed % 5 == 0 and shown > 1:
        log = log[log.groupby("visit").bought.transform("max") > 0]
    if seed % 2:
        log = log.drop(
            columns=[
                "item",
                *(["slot", "views", "stars", "price", "clicked"] if seed % 3 == 1 else []),
            ]
        )
    keys = KEYS | {"features": features, "item": None if seed % 2 else "item"}
    fit = data.fit(log, **keys, agent=agents.Thompson if seed % 4 == 0 else None)
    assert data.evaluate(fit.agent, log).rounds == fit.rounds == log.visit.nunique()


def test_all_open_questions_come_at_once_with_a_line_that_settles_them(cli):
    _, log = shop()
    out = (
        (1 - log.groupby("visit").bought.sum())
        .reset_index()
        .assign(item="Ich kaufe nichts", stars=0, price=0)
    )
    messy = pd.concat([log, out, log.head(100)]).assign(w=lambda rows: 50 + rows.visit % 7)
    messy.to_csv("log.csv", index=False)
    words = [
        "fit",
        "data.path=log.csv",
        "data.weight=w",
        "data.features=[stars,price]",
        "output_dir=out",
    ]
    words += [f"data.{key}={KEYS[key]}" for key in ("round", "choice", "item")]
    with pytest.raises(
        SystemExit, match=r"\(1\).*duplicates.*\(2\).*nichts.*\(3\).*weights"
    ) as refusal:
        cli(*words)
    cli(*words, *shlex.split(str(refusal.value).partition("add: ")[2]))
    clean = data.fit(log.assign(w=50 + log.visit % 7), **KEYS, weight="w", weight_kind="survey")
    with open("out/fit.json") as figures:
        assert json.load(figures)["log_likelihood"] == pytest.approx(clean.log_likelihood)


@pytest.mark.parametrize("weight", ["impressions", None])
def test_clicks_beside_impressions_are_the_rounds_that_they_sum(weight):
    _, log = shop(shown=1)
    days = log.groupby([log.visit // 200, "item", "stars", "price"]).bought
    report = days.agg(clicks="sum", impressions="size").reset_index().drop(columns="visit")
    keys = {"choice": "clicks", "item": "item", "features": KEYS["features"], "weight": weight}
    same(fit := data.fit(report, **keys), data.fit(log, **KEYS))
    logged = data.evaluate(fit.agent, report, reward="price").logged
    assert logged == pytest.approx(
        data.evaluate(fit.agent, log, **KEYS, reward="price", weight_kind="auto").logged
    )
    with pytest.raises(ValueError, match=r"row .*more choices than impressions"):
        data.fit(report.assign(clicks=report.clicks + 999), **keys)


def test_an_item_that_is_called_nothing_and_an_opt_out_with_no_name():
    _, log = shop()
    clean = data.fit(log, **KEYS)
    same(data.fit(log.assign(item=log.item.replace("i3", "Nothing")), **KEYS), clean)
    out = (1 - log.groupby("visit").bought.sum()).reset_index().assign(stars=0, price=0)
    both = pd.concat([log.assign(item=log.item.replace("i3", "Nothing")), out.assign(item="none")])
    same(data.fit(both, **KEYS), clean)
    both, keys = both.drop(columns="item"), KEYS | {"item": None}
    with pytest.raises(ValueError, match=r"add: data.none=true"):
        data.fit(both, **keys)
    same(fit := data.fit(both, **keys, none=True), clean)
    assert data.evaluate(fit.agent, both).log_likelihood == pytest.approx(clean.log_likelihood)
    assert not data.fit(both, **keys, none=False).outside_option


@pytest.mark.parametrize("item", ["item", None])
def test_rounds_that_were_exported_twice(item):
    _, log = shop()
    twice, keys = pd.concat([log, log.head(1000)]), KEYS | {"item": item}
    twice = twice if item else twice.drop(columns="item")
    with pytest.raises(ValueError, match="rows are duplicates"):
        data.fit(twice, **keys)
    same(data.fit(twice, **keys, duplicates="drop"), data.fit(log, **KEYS))
    with pytest.raises(ValueError, match=r"a second time.*not be the whole key"):
        data.fit(log.assign(visit=log.visit // 2, price=log.price + log.visit % 2), **KEYS)


def test_a_wide_files_misspelt_and_unnamed_columns():
    rng, modes = np.random.default_rng(0), ["car", "bus", "rail"]
    time, runs = rng.uniform(10, 60, (600, 3)), rng.random((600, 3)) < [1, 0.5, 1]
    took = np.where(runs, rng.gumbel(size=time.shape) - 0.08 * time, -np.inf).argmax(1)
    log = pd.DataFrame(
        np.c_[time, runs], columns=[f"{c}_{m}" for c in ("time", "av") for m in modes]
    )
    log, keys = (
        log.assign(took=np.array(modes)[took]),
        {"choice": "took", "alternatives": modes, "features": ["time"]},
    )
    same(data.fit(log, **keys), clean := data.fit(log, **keys, available="av"))
    assert data.fit(log, **keys, available=False).log_likelihood < clean.log_likelihood - 50
    with pytest.raises(ValueError, match=r"add: data.available=runs"):
        data.fit(log.rename(columns=lambda title: title.replace("av", "runs")), **keys)
    for typo in ("tiem_rail", "time_rial"):
        with pytest.raises(ValueError, match=f"if '{typo}' is meant"):
            data.fit(log.rename(columns={"time_rail": typo}), **keys)
    lacking = log.assign(wait_bus=rng.random(600), wait_rail=rng.random(600))
    keys["features"] = ["time", "wait"]
    same(data.fit(lacking, **keys), data.fit(lacking.assign(wait_car=0), **keys))


def test_a_guess_of_forced_choice_leads_to_no_offer_by_reward():
    items, log = shop(shown=3)
    buyers = log[log.groupby("visit").bought.transform("max") > 0]
    agent = data.fit(buyers, **KEYS).agent
    assert len(data.recommend(agent, items)) == 3
    for offering in (
        lambda: data.recommend(agent, items, reward="price"),
        lambda: data.evaluate(agent, buyers, items=items, **POLICY),
        lambda: serving.Recommender("sqlite://", agent, reward="price"),
    ):
        with pytest.raises(ValueError, match=r"data.outside_option=false"):
            offering()
    assert (
        len(
            data.recommend(
                data.fit(buyers, **KEYS, outside_option=False).agent, items, reward="price"
            )
        )
        == 3
    )


def test_columns_of_slots_and_users_are_used_unless_a_key_says_not_to(tmp_path):
    _, log = shop(visits=4000, shown=3, slots=0.7, pinned=True)
    log = log.assign(Position=log.index % 3 + 1, customer_id=(log.visit % 40).map("c{}".format))
    log.to_parquet(tmp_path / "log.parquet")
    same(
        fit := data.fit(tmp_path / "log.parquet", **KEYS),
        data.fit(log, **KEYS, position="Position", cluster="customer_id"),
    )
    assert {"data.position=false", "data.cluster=false"} == {
        *re.findall(r"data\S+false", str(fit.notes))
    }
    plain = data.fit(log.drop(columns=["Position", "customer_id"]), **KEYS)
    same(data.fit(log, **KEYS, position=False, cluster=False), plain)
    with pytest.raises(ValueError, match="differ by 'position'"):
        data.fit(log, **KEYS, agent=agents.Thompson)
    _, level = shop(shown=3)
    assert data.fit(level.assign(slot=level.index % 3), **KEYS).slot_effects is None


def test_a_json_file_with_several_sections(tmp_path):
    items, log = shop(visits=300)
    sections = {
        "meta": {"shop": "a"},
        "items": items.to_dict("records"),
        "data": {"log": log.to_dict("records")},
    }
    (path := tmp_path / "export.json").write_text(json.dumps(sections))
    same(data.fit(path, **KEYS), data.fit(log, **KEYS))
    path.write_text(json.dumps(sections | {"april": log.head(200).to_dict("records")}))
    with pytest.raises(ValueError, match=r"sections \['data.log', 'april'\]; set data.sheet"):
        data.fit(path, **KEYS)
    assert data.fit(path, **KEYS, sheet="april").rounds == 100


def test_baskets_are_valued_by_the_visit():
    items, log = shop(visits=8000, shown=3)
    log["bought"] = np.random.default_rng(0).random(len(log)) < 0.1 * log.stars
    keys = KEYS | {"items": items, "propensity": "propensity"}
    as_logged = agents.Uniform(2, 3, seed=0)
    result, till = (
        data.evaluate(as_logged, log, **keys, reward="price"),
        log.bought @ log.price / 8000,
    )
    assert result.logged.value == pytest.approx(till)
    assert result.estimates["doubly_robust"].value == pytest.approx(till, rel=0.03)
    text = evaluation_report.text(data.evaluate(as_logged, log, **keys))
    assert ("purchases a round" in text, "revenue" in text) == (True, False)


def test_on_a_long_tail_a_model_calls_a_poor_policy_worse_but_no_policy_better():
    items, log = shop(visits=4000, size=3000, lift=0)
    fitted = log.assign(visit=log.visit + 10**6)
    flipped = fitted.assign(stars=7.5 - fitted.stars, price=(1500 / fitted.price).round())
    poor, good = (data.fit(part[::-1], **KEYS).agent for part in (flipped, fitted.head(6000)))
    worse, unsure = (
        data.evaluate(agent, log, items=items, propensity="propensity") for agent in (poor, good)
    )
    assert (worse.verdict, worse.basis, worse.cautions) == ("worse", "corrected_model", [])
    assert "too little overlap" in evaluation_report.text(worse)
    assert (unsure.verdict, unsure.gain.upper) == ("cannot tell", np.inf)
