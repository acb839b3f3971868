"""A store that was started as in docs/serving.md, behind HTTP. From this folder:

    export TORCH_MNLB_STORE=sqlite:////path/to/shop.db
    gunicorn --preload --workers 2 --bind 127.0.0.1:8000 serve:app &
    torch-mnlb learn

POST /offers     {"candidates": [{"item": "mug-1", ...}, ...], "baseline": ["mug-1", ...],
                  "visitor": "c4f1", "user": "u17", "context": {...}, "rules": {"excluded": [...]}}
                 gives {"ticket": "...", "items": [...]}, in slot order. On a 503, show your own.
POST /purchases  {"ticket": "...", "item": "mug-1", "quantity": 2, "amount": 17.5}
                 A visit that buys nothing needs no call.
POST /refunds    {"ticket": "...", "item": "mug-1"}
POST /cancellations  {"ticket": "..."}, for an offer that was never displayed.
GET  /health     gives 200, or 503 with the reasons. It is for alerts: a worker still serves while
                 the learner is behind.

It has no authentication, so keep it behind your own back end.
"""

import os

from flask import Flask, request

from torch_mnlb import serving

shop = serving.Recommender(os.environ["TORCH_MNLB_STORE"], name=os.environ.get("TORCH_MNLB_NAME"))
shop.agent.warm_up_kernels()  # With --preload, this is done once for all workers.
app = Flask(__name__)
app.config["MAX_CONTENT_LENGTH"] = 2**24


@app.post("/offers")
def offers():
    offer = shop.offer(**request.json)
    return {"ticket": offer.ticket, "items": offer.items}


@app.post("/purchases")
def purchases():
    return {"in_time": shop.record(**request.json)}


@app.post("/refunds")
def refunds():
    shop.refund(**request.json)
    return {}


@app.post("/cancellations")
def cancellations():
    shop.cancel(**request.json)
    return {}


@app.get("/health")
def health():
    found = shop.health()
    return {"ok": found.ok, "reasons": found.reasons}, 200 if found.ok else 503


@app.errorhandler(TypeError)
@app.errorhandler(ValueError)
@app.errorhandler(serving.StoreError)
def refused(error):
    return {"error": str(error)}, 503 if isinstance(error, serving.StoreError) else 400
