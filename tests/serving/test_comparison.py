import numpy as np
import pytest
from scipy import integrate, stats

from tests.ledger_support import Clock, goods, witnessed
from torch_mnlb.serving.comparison import Moments, compare, in_control
from torch_mnlb.serving.totals import moments_in


def moments(visits, revenue, purchases):
    sums = visits, revenue, visits**2, visits * revenue, revenue**2
    return Moments((visits > 0).sum(), purchases, *(part.sum() for part in sums))


def verdicts(seed, share, lift=1.0):
    """At 50 looks. Users differ widely in how often they come, buy and how much they spend."""
    rng, users = np.random.default_rng(seed), 1000
    control, pace = rng.random(users) < share, rng.lognormal(-1, 1, users)
    rate = rng.beta(0.5, 10, users) * np.where(control, 1, lift)
    visits = rng.poisson(pace, (50, users))
    bought = rng.binomial(visits, rate.clip(max=1))
    revenue = bought * rng.lognormal(3, 0.5, users) * rng.lognormal(0, 0.5, visits.shape)
    for v, r, b in zip(visits.cumsum(0), revenue.cumsum(0), bought.cumsum(0), strict=True):
        yield compare(
            *(moments(v[own], r[own], b[own].sum()) for own in (~control, control))
        ).verdict


@pytest.mark.parametrize("share", [0.05, 0.5])
def test_equal_policies_seldom_get_a_verdict_however_often_one_looks(share):
    wrong = [set(verdicts(seed, share)) != {"cannot tell"} for seed in range(500)]
    assert np.mean(wrong) <= 0.05


@pytest.mark.parametrize("users", [100, 10_000])
def test_the_interval_ends_where_the_mixture_of_likelihood_ratios_is_twenty(users):
    """By Ville's inequality, a true value gets there with a chance of at most one in twenty."""
    revenue = np.tile([0.0, 10.0], users // 2)
    group = moments(np.ones(users), revenue, users / 2)
    errors = compare(group, group).gain.upper / (2 * revenue.var() / users) ** 0.5
    spread = (users / 4 / 25) ** 0.5  # of the effects that are mixed, in standard errors

    def ratio(effect):
        return np.exp(effect * errors - effect**2 / 2) * stats.norm.pdf(effect, scale=spread)

    assert integrate.quad(ratio, -15, 15)[0] == pytest.approx(20)


def test_a_real_difference_is_found():
    for lift, verdict in ((4, "better"), (0.2, "worse")):
        assert [[*verdicts(seed, 0.5, lift)][-1] for seed in range(5)] == [verdict] * 5


def test_the_control_group_has_its_share_and_keeps_its_users():
    small, large = ({n for n in range(10_000) if in_control(f"u{n}", s)} for s in (0.05, 0.3))
    assert small < large
    assert (len(small), len(large)) == pytest.approx((500, 3000), rel=0.1)


def test_the_stores_totals_are_those_of_its_log_by_user(url):
    shop, rng = witnessed(url, clock=(clock := Clock()), control=0.4), np.random.default_rng(0)
    tickets = []
    for visit in range(120):
        offer = shop.offer(goods(), user=f"u{rng.integers(15)}" if visit % 4 else None)
        tickets.append(offer.ticket)
        shop.record(rng.choice(tickets[-20:]), "007", int(rng.integers(1, 4)))
        clock.now += 5
        if visit % 10 == 0:
            shop.compare()
    shop.compare()
    log = shop.log().assign(revenue=lambda log: log.bought * log.price)
    units = log.groupby(["control", log.user.fillna(log.ticket)])
    by_unit = units.agg(
        v=("ticket", "nunique"), r=("revenue", "sum"), b=("bought", np.count_nonzero)
    )
    with shop.database.reading() as connection:
        for control, stored in zip((False, True), moments_in(connection, 0.4), strict=True):
            own = by_unit.xs(control)
            assert stored == pytest.approx(moments(own.v, own.r, own.b.sum()))
    # Visits under another share come from another time, and would bias the gain.
    assert witnessed(url, clock=clock, control=0.1).compare().visits == {"agent": 0, "control": 0}
