import gzip
import io
import zipfile

import pandas as pd
import pytest

from torch_mnlb import data
from torch_mnlb.data.tables import limits

CLEAN = """visit,bought,price,café
007,1,1.5,crème
007,0,1200.25,noir
7,0,0.5,crème
7,1,2,noir
8,0,-1,noir
9,1,3,crème
10,0,1,crème
"""
COLUMNS = {
    "round": "visit",
    "choice": "bought",
    "features": ["price", "café"],
    "categorical": ["café"],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def saved(write):
    stream = io.BytesIO()
    write(pd.read_csv(io.StringIO(CLEAN), dtype={"visit": str}), stream)
    return stream.getvalue()


def zipped(*texts):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for number, text in enumerate(texts):
            archive.writestr(zipfile.ZipInfo(f"{number}.csv"), text)
        archive.writestr(zipfile.ZipInfo("__MACOSX/._0.csv"), "")
    return stream.getvalue()


def flags(yes, no):
    frame = pd.read_csv(io.StringIO(CLEAN), dtype=str)
    return frame.assign(bought=frame.bought.map({"1": yes, "0": no})).to_csv(index=False)


VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("0,1,crème", "0,1,cre\u0300me"),
    "semicolons": EUROPEAN,
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "blank rows": "\n" + CLEAN.replace("\n7,", "\n\n,,,\n  \n7,"),
    "title": 'Sales, by visit\n"two\nlines",,,\n\n' + CLEAN,
    "headers": CLEAN.replace("visit,bought,price,café", " Visit ,BOUGHT, price ,Café"),
    "spaces": CLEAN.replace(",", " , "),
    "true and false": flags("TRUE", "FALSE"),
    "yes and no": flags("Yes", "no"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "zip": zipped(CLEAN),
    "json": saved(lambda frame, stream: frame.to_json(stream, orient="records", indent=1)),
    "json lines": saved(lambda frame, stream: frame.to_json(stream, orient="records", lines=True)),
    "json columns": saved(lambda frame, stream: frame.to_json(stream)),
    "a total": CLEAN + "Total,3,1207.25,\n",
    "parquet": saved(lambda frame, stream: frame.to_parquet(stream)),
    "xlsx": saved(lambda frame, stream: frame.to_excel(stream, index=False, startrow=2)),
}


@pytest.fixture
def fit(tmp_path):
    def run(content, **changes):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return data.fit(tmp_path / "log", **COLUMNS | changes)

    return run


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(fit, name):
    result = fit(VARIANTS[name])
    assert result.rounds == 5
    pd.testing.assert_frame_equal(result.coefficients, fit(CLEAN).coefficients)


@pytest.mark.parametrize("name", ["12 €", "Acme™", "Ærø", "“été”", "£5"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_names_keep_their_letters(fit, name, encoding):
    names = fit(CLEAN.replace("noir", name).replace("è", "e").encode(encoding)).coefficients.index
    assert f"café={name}" in names


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("price", "prize"), "log: no column 'price'; the nearest names are 'prize'"),
        ("visit,bought,price,Price ,café\n1,1,2,3,a\n", "column 'price' is ambiguous"),
        ("Title\n\n" + CLEAN.replace("0.5", "?"), "log, row 6, column 'price': '.' is not a"),
        (CLEAN.replace("8,0,-1", "\n8,0,call"), "row 7, column 'price': 'call' is not a number"),
        (CLEAN.replace("-1", "inf"), "row 6, column 'price'"),
        (CLEAN.replace("8,0", "8,0.5"), "row 6, column 'bought': '0.5' is not 1/0"),
        (CLEAN.replace("8,0", "8,"), "row 6, column 'bought': the cell is empty"),
        (CLEAN.replace("1.5", "$1.5").replace("0.5", "€0.5"), "row 4.*'€0.5' is not in"),
        (CLEAN.replace("1.5", "15%"), "row 3.*'1200.25' is not in %"),
        ('{"visit":1}\n{"visit":2}\n{"visit', "row 3: not a whole JSON record"),
        (zipped(CLEAN, CLEAN), "must hold one table"),
        (CLEAN.replace("8,0", ",0"), "row 6, column 'visit': the cell is empty"),
        (CLEAN.replace("-1,noir", "-1,Noir"), "'Noir' and 'noir' may be one category"),
        (CLEAN.replace("0.5", "0,5"), "row 4: 5 cells under a header of 4"),
        (CLEAN.replace("1.5", "1,5"), "row 2: 5 cells"),
        (CLEAN.replace("0.5", '"0.5'), "quote"),
        (EUROPEAN.replace("0,5", "0.5"), "decimal comma, but '0.5' has a point"),
        (
            "visit;bought;price;café\n1;1;1.250;a\n",
            "'1.250' may have a decimal mark or a thousands",
        ),
        (CLEAN.encode() + b"11,0,1,\xff\n", "is not text in UTF-8"),
        (CLEAN.replace("noir", "黑色").encode("gbk"), "set data.encoding"),
        ("", "empty"),
        ("visit,bought,price,café\n", "no rows of data"),
        (VARIANTS["gzip"][:-9], "damaged"),
        (VARIANTS["xlsx"][:-99], "damaged"),
        (VARIANTS["parquet"][:-9], "not a whole Parquet"),
        (b"\x89PNG\r\n\x1a\n\0\0", "is not text"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "bytes",
)
def test_faults_name_file_row_and_column(fit, content, message):
    with pytest.raises(ValueError, match=message):
        fit(content)


def test_an_ambiguous_mark_can_be_settled(fit):
    content = "visit;bought;price\n1;1;1.250\n2;0;1.250\n3;1;1.250\n"
    point, comma = (
        fit(content, features=["price"], categorical=[], intercept=False, decimal=mark)
        for mark in ".,"
    )
    assert point.coefficients.estimate["price"] == pytest.approx(
        1000 * comma.coefficients.estimate["price"]
    )


def test_the_size_limit_counts_unpacked_bytes(fit, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="limit of 1,000 bytes"):
        fit(gzip.compress(CLEAN.encode() * 100))
