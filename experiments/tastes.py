"""The taste model beside the plain MNL, on real people's held-out choices."""

import pandas as pd
from camera import FEATURES
from common import DATA, header, row

from torch_mnlb import data


def compare(name, fitted, held_out, context, **keys):
    fits = data.fit(fitted, **keys), data.fit(fitted, context=context, encoder="taste", **keys)
    results = [data.evaluate(fit.agent, held_out) for fit in fits]
    row(name, *(f"{-result.log_likelihood / result.rounds:.3f}" for result in results))


if __name__ == "__main__":
    header("loss a held-out round", "plain", "taste")
    camera = pd.read_csv(DATA / "camera.csv")
    keys = {"round": ["respondent", "task"], "choice": "choice", "features": FEATURES}
    early, known = camera.groupby("respondent").task.rank("dense") <= 12, camera.respondent % 4 > 0
    compare(
        "camera, each person's last 4 tasks", camera[early], camera[~early], ["respondent"], **keys
    )
    compare(
        "camera, a quarter of the people", camera[known], camera[~known], ["respondent"], **keys
    )
    trips = pd.read_csv(DATA / "modecanada.csv")
    keys = {"round": "case", "choice": "choice", "categorical": ["alt"]}
    keys["features"] = ["alt", "cost", "freq", "ovt", "ivt"]
    kept = trips.case % 4 > 0
    compare(
        "ModeCanada, a quarter of the trips",
        trips[kept],
        trips[~kept],
        ["income", "urban", "dist"],
        **keys,
    )
