"""`fit` against published estimates, and the way from a simulation through `fit` and back."""

import pandas as pd
import pytest

from tests.support import CAMERA_FEATURES, CAMERA_KEYS, read_json
from torch_mnlb.simulation.environments.synthetic import Paper

# An independent SciPy fit of the camera data.
CAMERA = dict(
    zip(
        CAMERA_FEATURES,
        [
            *[(0.46503, 0.07597), (0.23837, 0.07669), (0.31165, 0.07659), (0.02266, 0.07785)],
            *[(0.75826, 0.04219), (0.81935, 0.04194), (0.62788, 0.04065), (0.36710, 0.04021)],
            *[(0.57781, 0.04166), (-1.48555, 0.03247)],
        ],
        strict=True,
    )
)
# R's mlogit: choice ~ cost + freq + ovt | income | ivt, with air as the reference.
MODE_CANADA = {
    "alt=train": (3.2741952, 0.6244152),
    "alt=bus": (0.6983381, 1.2802466),
    "alt=car": (1.8441129, 0.7085089),
    "cost": (-0.0333389, 0.0070955),
    "freq": (0.0925297, 0.0050976),
    "ovt": (-0.0430036, 0.0032247),
    "income:alt=train": (-0.0381466, 0.0040831),
    "income:alt=bus": (-0.0890867, 0.0183471),
    "income:alt=car": (-0.0279930, 0.0038726),
    "ivt:alt=air": (0.0595097, 0.0100727),
    "ivt:alt=train": (-0.0014504, 0.0011875),
    "ivt:alt=bus": (-0.0067835, 0.0044334),
    "ivt:alt=car": (-0.0064603, 0.0018985),
}
MODE_KEYS = [
    *("data.round=case", "data.choice=choice", "data.outside_option=false", "data.where={noalt:4}"),
    *("data.features=[alt,cost,freq,ovt,income:alt,ivt:alt]", "data.categorical=[alt]"),
    "data.reference={alt:air}",
]


@pytest.mark.parametrize(
    ("name", "keys", "table", "log_likelihood"),
    [
        ("camera", CAMERA_KEYS, CAMERA, -6503.7465),
        ("modecanada", MODE_KEYS, MODE_CANADA, -1874.3427),
    ],
)
def test_published_tables_are_reproduced(cli, real_data, name, keys, table, log_likelihood):
    cli("fit", f"data.path={real_data}/{name}.csv", *keys, "data.cluster=false", "output_dir=out")
    result = read_json("out/fit.json")
    assert result["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-4)
    assert set(result["coefficients"]) == set(table)
    for term, (estimate, error) in table.items():
        assert result["coefficients"][term]["estimate"] == pytest.approx(estimate, abs=0.01 * error)
        assert result["coefficients"][term]["std_error"] == pytest.approx(error, rel=1e-3)


def test_exported_rounds_give_back_the_truth_and_a_head_start(cli):
    world = "env.dim=2", "env.norm_bound=5", "runs=1", "logger=none"
    cli(*world, "agent=uniform", "horizon=1500", "export=true", "output_dir=sim")
    log = "data.path=sim/rounds.csv"
    cli(
        "fit",
        log,
        "data.round=round",
        "data.choice=choice",
        "data.features=[x1,x2]",
        "agent=thompson",
        "output_dir=fit",
    )
    fitted = read_json("fit/fit.json")["coefficients"]
    for term, truth in zip(fitted.values(), Paper(2, 5, runs=1, seed=0).weight[0], strict=True):
        assert abs(term["estimate"] - truth) < 3 * term["std_error"]
    cli("fit", log, "checkpoint=fit/agent.pt", "data.duplicates=keep", "output_dir=twice")
    twice = read_json("twice/fit.json")["coefficients"]["x1"]["std_error"]
    assert twice == pytest.approx(fitted["x1"]["std_error"] / 2**0.5, rel=0.01)
    cli(
        "recommend",
        "checkpoint=fit/agent.pt",
        log,
        "data.request=round",
        "capacity=2",
        "output_dir=rec",
    )
    assert pd.read_csv("rec/offers.csv").groupby("round").size().tolist() == [2] * 1500
    cli(*world, "horizon=100", "warm_start=fit/agent.pt", "output_dir=warm")
    cli(*world, "horizon=100", "agent=thompson", "output_dir=cold")
    assert (
        read_json("warm/summary.json")["regret_mean"]
        < read_json("cold/summary.json")["regret_mean"] / 2
    )
