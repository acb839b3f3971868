"""The serving example, as a process on loopback."""

import json
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import contextmanager

import torch_mnlb
from tests.support import ROOT

REQUEST = {
    "features": [[4.5, 30], [3, 12], [5, 80], [2, 9]],
    "prices": [30, 12, 80, 9],
    "ids": [7, 8, 9, 0],
}
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def serving(folder, seconds):
    command = [
        sys.executable,
        ROOT / "examples/serve.py",
        folder,
        "--port=0",
        f"--save-seconds={seconds}",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().split()[-1]

            def post(route, body):
                headers = {"Content-Type": "application/json"}
                call = urllib.request.Request(address + route, json.dumps(body).encode(), headers)
                try:
                    return json.load(DIRECT.open(call, timeout=60))
                except urllib.error.HTTPError as refusal:
                    return json.load(refusal) | {"status": refusal.code}

            yield process, post
        finally:
            process.kill()


def test_late_answers_and_restarts_lose_nothing_that_was_saved(tmp_path):
    with serving(tmp_path, 0.05) as (_, post):
        first, second, third = (post("/offers", REQUEST) for _ in range(3))
        assert min(first["propensities"]) > 0
        assert post("/answers", {"ticket": second["ticket"], "id": second["ids"][0]}) == {
            "rounds": 1
        }
        assert post("/answers", {"ticket": first["ticket"], "id": 99})["status"] == 400
        assert "must have shape" in post("/offers", REQUEST | {"features": [[1]]})["error"]
        for _ in range(600):
            if not (tmp_path / "offers" / second["ticket"]).exists():
                break
            time.sleep(0.05)
    with serving(tmp_path, 600) as (process, post):  # after a kill
        assert post("/answers", {"ticket": second["ticket"], "id": None})["status"] == 404
        assert post("/answers", {"ticket": first["ticket"], "id": None}) == {"rounds": 2}
        process.terminate()
        assert process.wait(60) == 0
    agent = torch_mnlb.load(tmp_path / "agent.pt")
    assert (agent.rounds, agent.knows(first["ids"]).all()) == (2, True)
    assert [path.name for path in (tmp_path / "offers").iterdir()] == [third["ticket"]]
