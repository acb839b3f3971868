"""Invented logs and exports that once went wrong. Fitted values are from a SciPy likelihood."""

import math
import shutil
from pathlib import Path

import pandas as pd
import pytest

import torch_mnlb
from tests.support import ROOT, read_json

LOGS, EXPORTS = ROOT / "tests/cases/logs", ROOT / "tests/cases/exports"
PRICE, BOTH = "data.features=[price]", "data.features=[price,rating]"
STORES = "data.request=store", "data.reward=price"


@pytest.fixture
def fit(cli, monkeypatch):
    monkeypatch.setattr("torch_mnlb.tracking.fit_report.plot", lambda *_: None)  # for speed

    def run(path, *keys):
        cli(
            "fit",
            f"data.path={path}",
            "data.round=visit",
            "data.choice=bought",
            *keys,
            "output_dir=fit",
        )
        return read_json("fit/fit.json")

    return run


@pytest.fixture
def recommend(cli):
    def run(path, *keys):
        cli("recommend", "checkpoint=fit/agent.pt", f"data.path={path}", *keys, "output_dir=offers")
        return pd.read_csv("offers/offers.csv", dtype={"item": str})

    return run


def estimate(result, name="price"):
    return result["coefficients"][name]["estimate"]


def test_01_an_intercept_is_fitted(fit, recommend, capsys):
    result = fit(LOGS / "01_no_intercept.csv", "data.features=[stars]")
    figures = result["intercept"]["estimate"], estimate(result, "stars"), result["log_likelihood"]
    assert figures == pytest.approx((-6.1766, 0.8456, -247.6317), abs=1e-4)
    offers = recommend(LOGS / "01_catalogue.csv", "capacity=1", "explain=1", "propensity=true")
    assert offers[["item", "reasons", "propensity"]].values.tolist() == [
        ["five_star", "stars +1.7", 1]
    ]
    assert offers.probability[0] == pytest.approx(0.125, abs=1e-3)
    released = fit(LOGS / "01_no_intercept.csv", "data.features=[stars]", "data.intercept=false")
    assert (estimate(released, "stars"), released["intercept"]) == (
        pytest.approx(-0.989, abs=1e-3),
        None,
    )
    assert "miscalibrated" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "keys", "needed", "shape"),
    [
        ("02_forced_choice.csv", [], None, None),
        ("05_wide.csv", ["data.choice=picked"], "data.alternatives=[kettle,lamp,mug]", "wide file"),
        ("06_choice_is_id.csv", ["data.choice=picked"], "data.item=item", "same on all rows"),
        ("11_log.csv", ["data.item=sku"], f"data.items={LOGS}/11_items.csv", "item table"),
        ("12_log.jsonl", [], None, None),
        ("13_lists.parquet", ["data.choice=clicked"], "data.item=shown", "one row a round"),
    ],
)
def test_every_shape_of_one_forced_log(fit, capsys, name, keys, needed, shape):
    if needed:
        with pytest.raises(SystemExit, match=f"{shape}.*{needed.split('=')[0]}"):
            fit(LOGS / name, PRICE, *keys)
    result = fit(LOGS / name, PRICE, *keys, *filter(None, [needed]))
    assert (estimate(result), result["log_likelihood"]) == pytest.approx(
        (-0.9030, -54.8655), abs=1e-4
    )
    assert "forced choice" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "keys", "price", "error", "log_likelihood"),
    [
        (
            "07_weights",
            ["data.weight=weight", "data.weight_kind=frequency"],
            -0.10989,
            None,
            -151.2028,
        ),
        ("08_counts", ["data.counts=choices"], -1.16641, 0.12728, -208.5754),
        ("09_two_clicks", [], -0.66717, None, -64.9195),
        ("16_panel", ["data.cluster=person"], None, 0.29093, None),
        ("19_none_row", [], -0.81173, None, -196.5376),
        ("19_none_row", ["data.features=[price,none]"], -0.81173, None, -196.5376),
    ],
)
def test_weights_counts_clusters_and_none_rows(fit, name, keys, price, error, log_likelihood):
    result = fit(LOGS / f"{name}.csv", PRICE, *keys)
    got = estimate(result), result["coefficients"]["price"]["std_error"], result["log_likelihood"]
    for value, expected in zip(got, (price, error, log_likelihood), strict=True):
        assert expected is None or value == pytest.approx(expected, abs=1e-4)


def test_19_none_is_neither_offered_nor_a_slot(fit, recommend):
    fit(LOGS / "19_none_row.csv", "data.features=[price,none]")
    offers = recommend(LOGS / "19_none_row.csv", "data.request=visit")
    assert offers.item.value_counts().to_dict() == {"kettle": 200, "lamp": 200}
    assert recommend(LOGS / "19_catalogue.csv").probability.sum() < 0.9


def test_03_and_14_item_effects_shrink(fit, recommend):
    effects = "data.item=item", "data.item_effects=true"
    fit(LOGS / "03_long_tail.csv", *effects)
    shares = recommend(LOGS / "03_catalogue.csv", "capacity=5").set_index("item").probability
    for item in ("lucky", "unlucky"):
        assert math.log(shares[item] / (1 - shares.sum())) == pytest.approx(-2.7, abs=0.4)
    fit(LOGS / "14_many_ids.csv", *effects)
    table = pd.read_csv("fit/item_effects.csv")
    assert (len(table), table.estimate.std()) == (1200, pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize(
    "keys",
    [
        ["data.features=[price,item]", "data.categorical=[item]"],
        ["data.features=[price,item]", "data.categorical=[item]", "agent=adaptive"],
        [PRICE, "data.item=item", "data.item_effects=true"],
    ],
)
def test_04_a_new_item_is_scored_from_the_prior_and_then_added(cli, fit, recommend, capsys, keys):
    fit(LOGS / "02_forced_choice.csv", *keys)
    assert recommend(LOGS / "04_catalogue.csv").item[0] == "teapot"  # the cheapest
    assert "teapot" in capsys.readouterr().err
    cli("fit", "checkpoint=fit/agent.pt", f"data.path={LOGS}/04_later.csv", "output_dir=fit")
    assert estimate(read_json("fit/fit.json")) == pytest.approx(-0.9, abs=0.15)
    capsys.readouterr()
    assert len(recommend(LOGS / "04_catalogue.csv")) == 3
    assert not capsys.readouterr().err


def test_10_positions_fill_slots(fit, recommend):
    result = fit(LOGS / "10_position.csv", "data.features=[quality]", "data.position=slot")
    assert (estimate(result, "quality"), result["log_likelihood"]) == pytest.approx(
        (0.31004, -424.7345), abs=1e-4
    )
    offers = recommend(LOGS / "10_catalogue.csv", "seed=0")
    assert offers[["rank", "item"]].values.tolist() == [[1, "a"], [2, "b"], [3, "c"]]


def test_17_an_id_that_repeats_is_no_item(fit, recommend, capsys):
    fit(LOGS / "17_id_is_person.csv", PRICE)
    assert recommend(LOGS / "17_id_is_person.csv", "data.request=visit").item[0] == "row 3"
    assert "data.item" in capsys.readouterr().err


def test_23_held_out_rounds(cli, fit):
    fit(LOGS / "23_train.csv", PRICE)
    before = Path("fit/agent.pt").read_bytes()
    for name, learned in (("23_train", True), ("23_test", False)):
        cli(
            "evaluate",
            "checkpoint=fit/agent.pt",
            f"data.path={LOGS}/{name}.csv",
            "logger=none",
            "output_dir=e",
        )
        assert ("already learned" in str(read_json("e/evaluation.json")["cautions"])) == learned
    assert read_json("e/evaluation.json")["log_likelihood"] == pytest.approx(-41.0190, abs=1e-4)
    assert Path("fit/agent.pt").read_bytes() == before


@pytest.mark.parametrize(("weight", "ips", "snips"), [(1, 1.25, 0.5), (-1, 0.15625, 0.25)])
def test_24_propensities(cli, weight, ips, snips):
    agent = torch_mnlb.agents.Greedy(1, 1)
    agent.estimator.weight.fill_(weight)
    agent.save("agent.pt")
    Path("items.csv").write_text("item,lamp\nkettle,0\nlamp,1\n")
    keys = (
        "data.round=visit data.choice=bought data.item=item data.items=items.csv "
        "data.features=[lamp]"
    )
    log = f"data.path={LOGS}/24_propensities.csv", "data.propensity=propensity"
    cli("evaluate", "checkpoint=agent.pt", *log, *keys.split(), "logger=none", "output_dir=e")
    result = read_json("e/evaluation.json")
    assert [result["estimates"][name]["value"] for name in ("ips", "snips")] == pytest.approx(
        [ips, snips]
    )
    assert (result["logged"]["value"], result["verdict"]) == (0.375, "cannot tell")


@pytest.mark.parametrize(
    ("name", "keys", "like", "factor"),
    [
        *[
            (name, [], "log.csv", 1)
            for name in ("dollars.csv", "choice_blank.csv", "choice_0000.csv")
        ],
        *[(name, [], "log.csv", 1) for name in ("choice_decimal.parquet", "merged.xlsx")],
        ("german.csv", ["data.decimal=,"], "log.csv", 1),
        ("sheets.xlsx", ["data.sheet=2025.10"], "log.csv", 1),
        ("names.csv", ["data.features=[Price (EUR),größe]"], "log.csv", 1),
        ("percent.csv", [], "log.csv", 5),
        ("thousands.tsv", ["data.decimal=,"], "thousands_right.tsv", 1),
        ("thousands.xlsx", ["data.decimal=,"], "thousands_right.tsv", 1),
    ],
)
def test_an_export_reads_like_the_clean_file(fit, name, keys, like, factor):
    clean, result = fit(EXPORTS / like, BOTH), fit(EXPORTS / name, BOTH, *keys)
    price, rating = (term["estimate"] for term in result["coefficients"].values())
    assert (price, rating / factor) == pytest.approx((estimate(clean), estimate(clean, "rating")))
    assert result["rounds"] == 60


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("thousands.tsv", "row 6, column 'price'.*data.decimal"),
        ("thousands.xlsx", "row 6, column 'price'.*data.decimal"),
        ("stray_quote.tsv", "row 5, column 'name': a quote is left open"),
        ("round_null.csv", "row 2, column 'visit': 'NULL' is no key"),
        ("round_case.csv", "'V0001' and 'v0001' may be one key"),
    ],
)
def test_a_doubtful_export_is_refused(fit, name, message):
    with pytest.raises(SystemExit, match=message):
        fit(EXPORTS / name, BOTH)


@pytest.mark.parametrize(
    ("name", "where", "rounds"),
    [
        ("where_007.csv", "{store:7}", 30),
        ("where_007.csv", "{store:007}", 30),
        ("where_007.csv", "{store:[7,007]}", 60),
        ("dates.xlsx", "{date:2025-03-01}", 3),
        ("names.csv", "{größe:3.2}", None),
    ],
)
def test_where_takes_values_as_typed(fit, name, where, rounds):
    price = "data.features=[Price (EUR)]" if name == "names.csv" else PRICE
    if name == "names.csv":
        rounds = pd.read_csv(EXPORTS / name).query("größe == 3.2").visit.nunique()
    assert fit(EXPORTS / name, price, f"data.where={where}", "ridge=1")["rounds"] == rounds


def test_filters_are_remembered_where_the_columns_are(cli, fit, recommend):
    log = EXPORTS / "log_stock_country.csv"
    fit(log, BOTH, "data.available=in_stock", "data.where={country:DE}")
    assert "010" not in set(recommend(EXPORTS / "cat_stock.csv", *STORES, "capacity=9").item)
    again = "fit", "checkpoint=fit/agent.pt", "data.duplicates=keep", "output_dir=again"
    cli(*again, f"data.path={log}")
    assert read_json("again/fit.json")["rounds"] == 30
    cli(*again, f"data.path={EXPORTS}/log.csv")
    assert read_json("again/fit.json")["rounds"] == 60


def test_catalogues_as_people_save_them(fit, recommend, capsys):
    fit(EXPORTS / "log.csv", BOTH)
    for name in ("cat_zeros.xlsx", "cat_product_id.csv"):
        assert recommend(EXPORTS / name, *STORES).item.str.fullmatch(r"0\d\d").all()
    assert "Total" not in set(recommend(EXPORTS / "cat_total.csv", "data.reward=price").item)
    assert "row 5 is a total" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="row 2: 5 cells under a header of 4"):
        recommend(EXPORTS / "cat_shift.csv")
    with pytest.raises(SystemExit, match="'South' and 'SOUTH' may be one key"):
        recommend(EXPORTS / "cat_request_case.csv", *STORES)
    fit(EXPORTS / "log_sizes.csv", "data.features=[price,size]", "data.categorical=[size]")
    recommend(EXPORTS / "cat_sizes.xlsx", *STORES)
    assert not capsys.readouterr().err


def test_duplicates_embeddings_and_pipes(fit, capsys):
    with pytest.raises(SystemExit, match="127 rows are duplicates"):
        fit(EXPORTS / "duplicates.csv", BOTH)
    result = fit(EXPORTS / "embedding.parquet", "data.features=[price,emb]", "ridge=1")
    assert list(result["coefficients"]) == ["price", *(f"emb[{n}]" for n in range(4))]
    fit(EXPORTS / "pipe.csv", "data.features=[category]", "data.categorical=[category]")
    assert r"| category=Bags \| Totes" in capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    ["log (1).csv", "März.csv", "R&D.csv", "date=2025/log.csv", "a,b [2].csv", "it's.csv", "007"],
)
def test_paths_work_as_typed(fit, name):
    Path(name).parent.mkdir(exist_ok=True)
    shutil.copy(EXPORTS / "log.csv", name)
    assert fit(name, BOTH)["rounds"] == 60


def test_output_folders_and_sweeps_work_as_typed(cli, monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").resolve()))
    keys = f"data.path={EXPORTS}/log.csv", "data.round=visit", "data.choice=bought"
    cli("fit", *keys, BOTH, "output_dir=2025_03_01")
    cli("fit", "-m", *keys, "data.features=[price],[price,'rating']", "output_dir=~/m")
    assert {path.name for path in Path("2025_03_01").glob("[!.]*")} == {
        "agent.pt",
        "fit.json",
        "coefficients.png",
        "calibration.png",
    }
    assert [len(read_json(f"home/m/{job}/fit.json")["coefficients"]) for job in "01"] == [1, 2]


def test_a_parquet_files_unused_columns_are_not_read(fit, monkeypatch):
    frame = pd.read_csv(EXPORTS / "log.csv")
    frame.join(pd.DataFrame(False, frame.index, [f"flag{n}" for n in range(300)])).to_parquet(
        "wide.parquet"
    )
    monkeypatch.setattr("torch_mnlb.data.tables.limits.MAX_BYTES", 200_000)
    assert fit("wide.parquet", BOTH)["rounds"] == 60


def test_an_interrupted_fold_writes_all_or_nothing(cli, fit, monkeypatch, capsys):
    fit(LOGS / "23_train.csv", PRICE)
    fold = "fit", "checkpoint=fit/agent.pt", f"data.path={LOGS}/23_test.csv", "output_dir=fit"
    before = {path: path.read_bytes() for path in Path("fit").iterdir()}

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("torch_mnlb.cli.fit.write_json", interrupt)
        with pytest.raises(SystemExit, match="130"):
            cli(*fold)
    assert before == {path: path.read_bytes() for path in Path("fit").iterdir()}
    cli(*fold, "ridge=1", "capacity=2", "agent=thompson")
    assert capsys.readouterr().err.count("is unused") == 3
    with pytest.raises(SystemExit, match="count twice"):
        cli(*fold)


def test_heating_and_yogurt_as_published(cli, real_data):
    wide = "data.choice=depvar", "data.alternatives=[gc,gr,ec,er,hp]", "data.features=[ic,oc]"
    cli("fit", f"data.path={real_data}/heating_wide.csv", *wide, "output_dir=a")
    result = read_json("a/fit.json")
    terms = [
        term[key] for term in result["coefficients"].values() for key in ("estimate", "std_error")
    ]
    assert terms == pytest.approx([-0.00623187, 0.00035277, -0.00458008, 0.00032216], abs=1e-8)
    assert result["log_likelihood"] == pytest.approx(-1095.2371, abs=1e-4)
    keys = (
        "data.round=chid data.choice=choice data.features=[price,feat,alt] "
        "data.categorical=[alt] data.cluster=id"
    )
    cli("fit", f"data.path={real_data}/yogurt_long.csv", *keys.split(), "output_dir=b")
    result = read_json("b/fit.json")
    got = estimate(result), result["coefficients"]["price"]["std_error"], result["log_likelihood"]
    assert got == pytest.approx((-0.36658, 0.05423, -2656.8879), abs=1e-4)


def test_open_bandit(cli, real_data):
    def keys(policy):
        folder = real_data / "open_bandit" / policy
        tables = f"data.path={folder}/men.csv", f"data.items={folder}/item_context.csv"
        return *tables, "data.item=item_id", "data.choice=click", "data.features=[item_feature_0]"

    cli(
        "fit", *keys("random"), "data.position=position", "data.item_effects=true", "output_dir=fit"
    )
    assert read_json("fit/fit.json")["predicted_rate"] == pytest.approx(0.0046, rel=1e-3)
    torch_mnlb.agents.Uniform(1, 1, seed=0).save("uniform.pt")
    cli(
        "evaluate",
        "checkpoint=uniform.pt",
        *keys("bts"),
        "data.propensity=propensity_score",
        "logger=none",
        "output_dir=e",
    )
    result = read_json("e/evaluation.json")
    values = [result["estimates"][name]["value"] for name in ("ips", "snips")]
    assert values == pytest.approx([0.0030086, 0.0031894], abs=1e-7)
    assert result["effective_sample_size"] == pytest.approx(655.7, abs=0.05)
