"""A store that was started as in docs/serving.md, behind HTTP. From this folder:

    export TORCH_MNLB_STORE=sqlite:////path/to/shop.db
    gunicorn --preload --workers 2 --bind 127.0.0.1:8000 serve:app &
    torch-mnlb learn

POST /offers     {"candidates": [{"item": "mug-1", ...}, ...], "user": "u17", "context": {...}}
                 gives {"ticket": "...", "items": [...]}, in slot order.
POST /purchases  {"ticket": "...", "item": "mug-1", "quantity": 1}. Silence needs no call.
POST /cancellations  {"ticket": "..."}, for an offer that was never displayed.

It has no authentication, so keep it behind your own back end.
"""

import os

from flask import Flask, request

from torch_mnlb import serving

shop = serving.Recommender(os.environ["TORCH_MNLB_STORE"])
shop.agent.warm_up_kernels()  # with --preload, once for all workers
app = Flask(__name__)
app.config["MAX_CONTENT_LENGTH"] = 2**24


@app.post("/offers")
def offers():
    offer = shop.offer(**request.json)
    return {"ticket": offer.ticket, "items": offer.items}


@app.post("/purchases")
def purchases():
    return {"in_time": shop.record(**request.json)}


@app.post("/cancellations")
def cancellations():
    shop.cancel(**request.json)
    return {}


@app.errorhandler(TypeError)
@app.errorhandler(ValueError)
@app.errorhandler(serving.StoreError)
def refused(error):
    return {"error": str(error)}, 503 if isinstance(error, serving.StoreError) else 400
