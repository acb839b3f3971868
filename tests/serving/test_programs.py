"""The example under gunicorn, `learn` and `report`, as a user runs them."""

import json
import os
import signal
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import pytest

from tests.ledger_support import witnessed
from tests.postgres import PASSWORD
from tests.support import COMMAND, ROOT, wandb_records
from torch_mnlb import agents, data, serving
from torch_mnlb.simulation.sample_shop import sample_shop
from torch_mnlb.tracking.wandb_logger import WandbLogger

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
CANDIDATES = [{"item": f"00{n}", "stars": n, "price": 10.0 + n} for n in range(5)]
KEYS = {"features": ["stars", "price"], "item": "item", "reward": "price"}


def post(port, route, **body):
    address, headers = f"http://127.0.0.1:{port}/{route}", {"Content-Type": "application/json"}
    try:
        call = urllib.request.Request(address, json.dumps(body).encode(), headers)
        return json.load(DIRECT.open(call, timeout=300))
    except urllib.error.HTTPError as refusal:
        return json.load(refusal) | {"status": refusal.code}


def test_two_workers_a_learner_and_a_report(server, cli, tmp_path, capsys):
    url = server.new_database()
    shop = serving.Recommender(url, agents.Thompson(2, 2, seed=0), control=0.5, **KEYS)
    learner = subprocess.Popen(
        [COMMAND, "learn", f"store={url}", "every=0.1", "output_dir=run"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    with learner, socket.create_server(("127.0.0.1", 0)) as listener:
        command = [Path(COMMAND).with_name("gunicorn"), "--preload", "--workers=2", "serve:app"]
        command += [f"--bind=fd://{listener.fileno()}", f"--chdir={ROOT}/examples"]
        settings = os.environ | {"TORCH_MNLB_STORE": url, "HOME": str(tmp_path)}
        workers = subprocess.Popen(command, env=settings, pass_fds=[listener.fileno()])
        port = listener.getsockname()[1]

        asked = {"candidates": CANDIDATES, "baseline": ["001"], "rules": {"excluded": ["004"]}}

        def visit(number):
            offer = post(port, "offers", **asked, user=f"u{number}", visitor=f"c{number}")
            return post(port, "purchases", ticket=offer["ticket"], item=offer["items"][0], amount=9)

        try:
            with ThreadPoolExecutor(4) as clients:
                assert list(clients.map(visit, range(80))) == [{"in_time": True}] * 80
            unseen = post(port, "offers", **asked)["ticket"]
            assert "was not" in post(port, "refunds", ticket=unseen, item="001")["error"]
            assert json.load(DIRECT.open(f"http://127.0.0.1:{port}/health"))["ok"]
            assert post(port, "cancellations", ticket=unseen) == {}
            assert "no column 'stars'" in post(port, "offers", candidates=[{"a": 1}])["error"]
            assert post(port, "purchases", ticket="1", item="001")["status"] == 400
            serving.Recommender(url, wait=0)
            said = learner.stdout.readline()
        finally:
            workers.terminate()
            learner.terminate()
        said += learner.stdout.read()
        assert (workers.wait(60), learner.wait(60), said[:17]) == (0, 0, "learned 80 offers")
    assert (shop.agent.rounds, shop.log().bought.sum()) == (80, 80)

    rows = [row["history"]["item"] for row in wandb_records("run") if row["type"] == "history"]
    (logged,) = (row for row in rows if "observed_purchase_rate" in row)
    result = shop.compare()
    assert (logged["observed_purchase_rate"], logged["gain_upper"]) == (1, result.gain.upper)
    assert logged["test_1/gain_upper"] == result.gain.upper
    sent = b"".join(path.read_bytes() for path in Path("run").rglob("*.wandb"))
    assert not [text for text in (tmp_path, server.folder, COMMAND) if str(text).encode() in sent]
    assert logged["weight/price"] == shop.agent.weight[1].item()
    cli("report", f"store={url}", "output_dir=report")
    printed = capsys.readouterr().out
    assert str(result) in printed
    assert Path("report/live.png").stat().st_size > 10_000
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert not [path for path in files if PASSWORD.encode() in path.read_bytes()]
    assert PASSWORD not in said + printed + repr(shop)


@pytest.mark.parametrize("step", range(12))
def test_the_learner_stops_wherever_a_signal_meets_it(sqlite, cli, monkeypatch, step):
    """The signal comes at this step after a pass. One that met a lock would never return."""
    witnessed(sqlite)
    steps = count()

    def signal_at_the_step(*_):
        if next(steps) == step:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(WandbLogger, "log", lambda *_: sys.setprofile(signal_at_the_step))
    try:
        cli("learn", f"store={sqlite}", "every=1000", "logger=none")
    finally:
        sys.setprofile(None)
    assert next(steps) > step


def test_the_report_keeps_users_text_as_text_and_names_no_category(sqlite, cli):
    tables, title = sample_shop(300, 0), "![x](http://a.example) <b>"
    log = tables["march"].merge(tables["items"]).rename(columns={"stars": title})
    log["kind"] = log.item.str[:3]
    keys = {
        "round": "visit",
        "choice": "bought",
        "features": [title, "kind"],
        "categorical": ["kind"],
    }
    serving.Recommender(sqlite, data.fit(log, **keys, ridge=1).agent)
    cli("report", f"store={sqlite}", "output_dir=report")
    text = Path("report/report.md").read_text()
    assert r"weight/!\[x\](http\://a.example) \<b\>" in text
    assert ("weight/kind #2" in text, "mug" in text) == (True, False)
