import pytest

from tests.support import read_json


def test_an_unused_key_gets_a_warning(cli, capsys):
    cli("+horizen=10", "horizon=5", "data.path=log.csv", "logger=none", "output_dir=out")
    warned = capsys.readouterr().err
    assert "horizen is unused: simulate has no such key; did you mean horizon?" in warned
    assert "data.path is unused" in warned
    assert read_json("out/summary.json")["horizon"] == 5


@pytest.mark.parametrize(
    ("command", "own", "foreign"),
    [
        ("simulate", "horizon=3000", "data.round"),
        ("fit", "data.item_effects", "horizon"),
        ("evaluate", "data.propensity", "data.item_effects"),
        ("recommend", "data.request", "data.choice"),
        ("report", "band=", "data.path"),
    ],
)
def test_help_explains_a_commands_own_keys(cli, capsys, command, own, foreign):
    with pytest.raises(SystemExit, match="0"):
        cli(command, "--help")
    text = capsys.readouterr().out
    assert own in text
    assert foreign not in text


@pytest.mark.parametrize(("typed", "offered"), [("fit hold", "holdout="), ("eval", "evaluate")])
def test_tab_completion(cli, capsys, monkeypatch, typed, offered):
    monkeypatch.setenv("COMP_LINE", f"torch-mnlb {typed}")
    cli("-sc", "query=bash")
    assert offered in capsys.readouterr().out.split()
