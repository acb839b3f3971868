"""How often `compare` errs, and how soon it tells. Usage: verdicts.py [CASE ...]"""

from itertools import product

import numpy as np
from common import SEED, header, row, run_cases

from tests.trials import Trial

TESTS = 200
SHARES = 0.02, 0.1, 0.5
CUSTOMERS = {
    "plain": {},
    "rare purchases": {"rate": 0.01},
    "heavy-tailed orders": {"orders": 1.5},
    "heavy-tailed visits": {"habits": 1.5},
}
DEARER = 0.01, 0.1, 1, 10, 100


def false_verdicts():
    """The worst of the shares, when both groups earn the same."""
    header("customers", *(f"control's prices times {times:g}" for times in DEARER))
    for name, customers in CUSTOMERS.items():
        wrong = np.zeros((len(DEARER), len(SHARES)))
        for (n, dearer), (k, share) in product(enumerate(DEARER), enumerate(SHARES)):
            trial = Trial(share, dearer, **{"rate": 0.1} | customers, visits=30_000)
            seeds = range(SEED + 10_000, SEED + 10_000 + TESTS)
            wrong[n, k] = np.mean([trial.first_verdict(seed)[0] is not None for seed in seeds])
        row(name, *(f"{share:.1%}" for share in wrong.max(1)))


def visits_to_a_verdict():
    """Medians of 21 tests, where one visit in twenty buys."""
    header("true gain", "control=0.05", "control=0.5")
    for lift, most in ((2, 50_000), (1.2, 10**6), (1.1, 4 * 10**6), (1.05, 4 * 10**6)):
        found = []
        for share in (0.05, 0.5):
            trial = Trial(share, lift=lift, visits=most, look=most // 500)
            visits = np.median([trial.first_verdict(SEED + seed)[1] for seed in range(21)])
            found.append(f"{'over ' * int(visits == most)}{float(f'{visits:.2g}'):,.0f}")
        row(f"{lift - 1:.0%}", *found)


if __name__ == "__main__":
    run_cases(false_verdicts=false_verdicts, visits_to_a_verdict=visits_to_a_verdict)
