"""`data.user` beside xlogit's mixed logit, with 1,000 Halton draws, on two real panels.

Both estimates are also scored by brute force, with so many draws that their error is small.
"""

import time

import pandas as pd
import torch
from common import DATA, header, row
from threadpoolctl import threadpool_limits
from xlogit import MixedLogit

from torch_mnlb import data


def panels():
    """Each with its keys, and with a row for "none" where there is one, as xlogit needs it."""
    camera = pd.read_csv(DATA / "camera.csv")
    none = camera.groupby(["respondent", "task"], as_index=False).choice.sum()
    whole = pd.concat([camera, none.assign(choice=1 - none.choice, alt=5)]).fillna(0)
    keys = {"round": "task", "choice": "choice", "user": "respondent", "features": [*camera][4:]}
    yield "camera", camera, keys, whole.sort_values(["task", "alt"])
    cracker = pd.read_csv(DATA / "cracker.csv")
    brands = pd.get_dummies(cracker.brand, drop_first=True, dtype=float)
    cracker, features = cracker.join(brands), [*brands, "price", "display", "feature"]
    keys = {"round": "trip", "choice": "chosen", "user": "household", "features": features}
    yield "cracker", cracker, keys, cracker.assign(alt=cracker.brand)


def brute_force(whole, keys, means, spreads):
    """The log-likelihood over 131,072 Sobol draws from the population."""
    uniform = torch.quasirandom.SobolEngine(len(means), scramble=True, seed=0).draw(2**17)
    tastes = torch.tensor([*means]) + torch.tensor([*spreads]) * torch.special.ndtri(
        uniform.clamp(1e-7, 1 - 1e-7)
    )
    tastes, options, total = tastes.float().T, whole.alt.nunique(), 0.0
    for _, own in whole.groupby(keys["user"]):
        utilities = torch.tensor(own[keys["features"]].to_numpy("float32")) @ tastes
        logs = utilities.view(-1, options, 2**17).log_softmax(1).flatten(0, 1)
        total += (
            (torch.tensor(own[keys["choice"]].to_numpy("float32")) @ logs)
            .double()
            .exp()
            .mean()
            .log()
        )
    return float(total)


if __name__ == "__main__":
    header(
        "panel",
        "log-likelihood: ours",
        "xlogit's",
        "by brute force: ours",
        "xlogit's",
        "largest gap, in our errors: means",
        "spreads",
        "our time over xlogit's",
    )
    for name, log, keys, whole in panels():
        names, model = keys["features"], MixedLogit()
        columns = (whole[part] for part in (names, keys["choice"]))
        ids = {"alts": whole.alt, "ids": whole[keys["round"]], "panels": whole[keys["user"]]}
        with threadpool_limits(1):
            started = time.perf_counter()
            fit, between = data.fit(log, **keys), time.perf_counter()
            model.fit(
                *columns, names, **ids, randvars=dict.fromkeys(names, "n"), n_draws=1000, verbose=0
            )
        ratio = (between - started) / (time.perf_counter() - between)
        means, spreads = model.coeff_.reshape(2, -1)
        gaps = (
            (fit.coefficients.estimate - means) / fit.coefficients.std_error,
            (fit.taste_spread - abs(spreads)) / fit.taste_spread_error,
        )
        fits = f"{fit.log_likelihood:.1f}", f"{model.loglikelihood:.1f}"
        estimates = (fit.coefficients.estimate, fit.taste_spread), (means, spreads)
        fits += tuple(f"{brute_force(whole, keys, *own):.1f}" for own in estimates)
        row(name, *fits, *(f"{gap.abs().max():.1f}" for gap in gaps), f"{ratio:.2f}")
