"""A small offer service on Flask. Usage: serve.py STATE_FOLDER [--port N] [--agent agent.pt]

POST /offers   {"features": [[...], ...], "prices": [...], "ids": [...]}
               gives {"ticket": "...", "ids": [...], "propensities": [...]}, in slot order.
POST /answers  {"ticket": "...", "id": 17}, or "id": null if nothing was bought.

Send an answer for every ticket, purchase or not: an agent that hears only of purchases learns that
everything sells. Offers wait on disk until the agent that learned their answer has been saved. So
a restart loses nothing that was saved, and an answer that it did lose can be sent again.
"""

import argparse
import signal
import sys
import threading
import time
import uuid
from pathlib import Path

import torch
from flask import Flask, abort, jsonify, request
from werkzeug.exceptions import HTTPException
from werkzeug.serving import make_server

import torch_mnlb
from torch_mnlb import Offer, agents


class Service:
    def __init__(self, folder, first_agent):
        self.path, self.tickets = folder / "agent.pt", folder / "offers"
        self.tickets.mkdir(parents=True, exist_ok=True)
        self.agent = torch_mnlb.load(self.path) if self.path.exists() else first_agent()
        self.agent.warm_up_kernels()
        # Saved with the agent, so that a crash right after a save cannot count an answer twice.
        self.answered = set(self.agent.metadata.get("answered", []))
        self.lock = threading.Lock()

    def offer(self, features, prices, ids):
        offer = self.agent.select(features, prices, ids=ids, propensities=True)
        ticket, shown = uuid.uuid4().hex, offer.items >= 0
        (self.tickets / ticket).write_text(offer.to_json())
        return {
            "ticket": ticket,
            "ids": offer.ids[shown].tolist(),
            "propensities": offer.propensities[shown].tolist(),
        }

    def answer(self, ticket, bought):
        path = self.tickets / uuid.UUID(ticket).hex
        with self.lock:
            if path.name in self.answered or not path.exists():
                abort(404, "no such ticket, or it was answered already")
            offer = Offer.from_json(path.read_text())
            items = dict(zip(offer.ids.tolist(), offer.items.tolist(), strict=True))
            items = {None: -1} | {key: item for key, item in items.items() if item >= 0}
            if bought not in items:
                abort(400, f"{bought} was not in this offer")
            self.agent.update(offer, items[bought])
            self.answered.add(path.name)
            return {"rounds": int(self.agent.rounds)}

    def save(self):
        with self.lock:
            self.agent.metadata["answered"] = sorted(self.answered)
            self.agent.save(self.path)
            for ticket in self.answered:
                (self.tickets / ticket).unlink(missing_ok=True)
            self.answered.clear()


def make_app(service):
    app = Flask(__name__)

    @app.post("/offers")
    def offers():
        body = request.json
        features, prices = (
            torch.tensor(body[key], dtype=torch.float64) for key in ("features", "prices")
        )
        return service.offer(features, prices, torch.tensor(body["ids"]))

    @app.post("/answers")
    def answers():
        return service.answer(str(request.json["ticket"]), request.json["id"])

    @app.errorhandler(KeyError)
    @app.errorhandler(TypeError)
    @app.errorhandler(ValueError)
    @app.errorhandler(HTTPException)
    def refused(error):
        return jsonify(error=str(error)), getattr(error, "code", 400)

    return app


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--agent", help="an Adaptive agent to start from; by default a new one")
    parser.add_argument("--dim", type=int, default=2)
    parser.add_argument("--capacity", type=int, default=3)
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--save-seconds", type=float, default=60)
    options = parser.parse_args()

    def first_agent():
        if options.agent:
            return torch_mnlb.load(options.agent)
        return agents.Adaptive(options.dim, options.capacity)

    service = Service(options.folder, first_agent)
    server = make_server("127.0.0.1", options.port, make_app(service), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    print(f"serving on http://127.0.0.1:{server.port}", flush=True)
    try:
        while True:
            time.sleep(options.save_seconds)
            service.save()
    finally:
        server.shutdown()
        service.save()


if __name__ == "__main__":
    main()
