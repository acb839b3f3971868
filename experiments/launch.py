"""A whole launch through examples/serve.py, on PostgreSQL: watch, test, and widen.

The shop's own page has its three best-rated items. The simulator knows what each page would earn.
With a folder as its argument, it also writes the store's report there.
"""

import http.client
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from common import ROOT, SEED, header, row

from tests import postgres
from torch_mnlb import agents, serving
from torch_mnlb.simulation.sample_shop import SampleShop

PROGRAMS = Path(sys.executable).parent
STAGES = {"watch": (1, 3000), "test": (0.5, 16_000), "widen": (0.1, 16_000)}


@contextmanager
def deployed(url):
    """Two workers and a learner. It gives a function that posts to the workers."""
    settings = os.environ | {"TORCH_MNLB_STORE": url}
    with socket.create_server(("127.0.0.1", 0)) as listener, tempfile.TemporaryDirectory() as home:
        serve = [PROGRAMS / "gunicorn", "--preload", "--workers=2", f"--chdir={ROOT}/examples"]
        serve += [f"--bind=fd://{listener.fileno()}", "--log-level=warning", "serve:app"]
        learn = [PROGRAMS / "torch-mnlb", "learn", "every=1", "logger.mode=disabled"]
        running = {"env": settings | {"HOME": home}, "cwd": home, "stdout": subprocess.DEVNULL}
        processes = [
            subprocess.Popen(c, pass_fds=[listener.fileno()], **running) for c in (serve, learn)
        ]

        def post(route, **body):
            client = http.client.HTTPConnection(*listener.getsockname())
            client.request("POST", route, json.dumps(body), {"Content-Type": "application/json"})
            answer = client.getresponse()
            assert answer.status == 200, answer.read()
            return json.load(answer)

        try:
            yield post
        finally:
            for process in processes:
                process.terminate(), process.wait()


def main(url):
    world = SampleShop(30_000, SEED)
    records = world.items.to_dict("records")
    page = world.items.nlargest(3, "stars").item.tolist()
    keys = {"features": ["stars", "price"], "item": "item", "reward": "price", "wait": 1}
    shop = serving.Recommender(url, agents.Adaptive(2, 3, positions=True), control=1, **keys)
    header("stage", "control", "visits", "verdict", "gain that `compare` reports", "true gain")
    with deployed(url) as post:
        for stage, (share, visits) in STAGES.items():
            shop.configure(control=share)
            time.sleep(1)  # The workers follow within a second.
            expected = []
            for user in world.visitors(visits):
                asked = {"candidates": records, "baseline": page, "visitor": f"c{user}"}
                offer = post("/offers", **asked, user=f"u{user}" if user % 2 else None)
                if (item := world.purchase(user, offer["items"])) is not None:
                    post("/purchases", ticket=offer["ticket"], item=item)
                both = (world.revenue(user, shown) for shown in (offer["items"], page))
                expected.append([int(offer["ticket"].split("-")[0]), *both])
            time.sleep(1)
            result, log = shop.compare(), shop.log().query("not control")
            ours = np.array(expected)[
                np.isin([n for n, *_ in expected], log.ticket.str.split("-").str[0].astype(int))
            ]
            gains = ["", ""]
            if len(ours):
                truth = ours[:, 1].sum() / ours[:, 2].sum() - 1
                gains = [
                    "{:+.0%} ({:+.0%} to {:+.0%})".format(*result.relative_gain),
                    f"{truth:+.0%}",
                ]
            row(stage, share, f"{visits:,}", result.verdict, *gains)
    if sys.argv[1:]:
        subprocess.run(
            [PROGRAMS / "torch-mnlb", "report", f"store={url}", f"output_dir={sys.argv[1]}"],
            check=True,
        )


if __name__ == "__main__":
    with postgres.running() as server:
        main(server.new_database())
