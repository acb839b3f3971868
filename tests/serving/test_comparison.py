import numpy as np
import pytest
from scipy import integrate, stats

from tests.ledger_support import Clock, goods, witnessed
from tests.trials import Trial
from torch_mnlb.serving.comparison import compare
from torch_mnlb.serving.intervals import Moments
from torch_mnlb.serving.live_tests import LiveTest
from torch_mnlb.serving.people import Person
from torch_mnlb.serving.totals import moments_in

HALF = LiveTest(1, share=0.5)


def group(users, buyers, price=10.0, visits=1):
    bought = (np.arange(users) < buyers).astype(float)
    moments = Moments.of(np.full(users, visits), price * bought, bought)
    return moments._replace(offered=1, offered_rewards=price, offered_squares=price**2)


@pytest.mark.parametrize(
    "trial",
    [Trial(0.5, habits=1), Trial(0.1, dearer=100), Trial(0.05, dearer=0.03, rate=0.3, orders=1)],
    ids=["returning users", "dear control", "dear agent"],
)
def test_equal_policies_seldom_get_a_verdict_however_often_one_looks(trial):
    trial = trial._replace(visits=10_000)
    assert np.mean([bool(trial.first_verdict(seed)[0]) for seed in range(150)]) <= 0.05


@pytest.mark.parametrize("users", [100, 10_000])
def test_the_interval_ends_where_the_mixture_of_likelihood_ratios_is_twenty(users):
    """By Ville's inequality, a true value gets there with a chance of at most one in twenty."""
    errors = compare(HALF, *[group(users, users / 2)] * 2).gain.upper / (2 * 25 / users) ** 0.5
    spread = (users / 4 / 25) ** 0.5  # of the effects that are mixed, in standard errors

    def ratio(effect):
        return np.exp(effect * errors - effect**2 / 2) * stats.norm.pdf(effect, scale=spread)

    assert integrate.quad(ratio, -15, 15)[0] == pytest.approx(20)


def test_a_real_difference_is_found_and_the_intervals_hold_the_truth():
    for lift, verdict in ((2, "better"), (0.5, "worse")):
        for seed in range(5):
            result = Trial(0.5, lift=lift).last_result(seed)
            assert result.verdict == verdict
            assert result.relative_gain.lower < lift - 1 < result.relative_gain.upper
            assert result.purchase_gain.lower < 0.05 * (lift - 1) < result.purchase_gain.upper


def test_the_relative_gain_agrees_with_the_verdict():
    for buyers in range(40, 200, 3):
        result = compare(HALF, group(1000, buyers), group(1000, 100))
        assert result.relative_gain.verdict == result.verdict


def test_an_agent_whose_users_do_not_return_is_worse_though_it_earns_more_a_visit():
    result = compare(HALF, group(2000, 600), group(2000, 1000, visits=3))
    assert result.revenue["agent"] > result.revenue["control"]
    assert (result.verdict, result.gain.value) == ("worse", pytest.approx((3 - 5) / 3))


def test_the_verdict_is_withheld_for_groups_of_the_wrong_size_and_for_a_heavy_id():
    agent, control = group(2000, 600), group(2000, 100)
    assert compare(HALF, agent, control).verdict == "better"
    heavy = agent._replace(visits=3000, most_visits=1001)
    for result, reason in [
        (compare(LiveTest(1, share=0.45), agent, control), "50.0% of the users"),
        (compare(HALF, heavy, control), "One id has made 20%"),
    ]:
        assert (result.verdict, reason in str(result)) == ("cannot tell", True)


def test_the_outlook_is_what_a_verdict_would_take():
    result = compare(HALF, group(4000, 440), group(4000, 400))
    for factor, verdict in ((0.95, "cannot tell"), (1.05, "better")):
        n = round(factor * (8000 + result.visits_needed) / 200)
        assert compare(HALF, group(100 * n, 11 * n), group(100 * n, 10 * n)).verdict == verdict
    for factor, verdict in ((0.9, "cannot tell"), (1.1, "better")):
        buyers = 400 * (1 + factor * result.detectable)
        assert compare(HALF, group(4000, buyers), group(4000, 400)).verdict == verdict


def test_the_control_group_has_its_share():
    chosen = [Person(f"u{n}", None).is_in_control(0.3, "salt") for n in range(10_000)]
    assert np.mean(chosen) == pytest.approx(0.3, abs=0.015)


def test_the_stores_totals_are_those_of_its_log_by_user(url):
    shop, rng = witnessed(url, clock=(clock := Clock()), control=0.4), np.random.default_rng(0)
    tickets = []
    for visit in range(120):
        offer = shop.offer(goods(), user=f"u{rng.integers(15)}" if visit % 4 else None)
        tickets.append(offer.ticket)
        shop.record(ticket := rng.choice(tickets[-20:]), "007", int(rng.integers(1, 4)))
        if visit % 7 == 0:
            shop.refund(ticket, "007")
        clock.now += 5
        if visit % 10 == 0:
            shop.compare()
    shop.compare()
    log = shop.log().assign(revenue=lambda log: log.amount - log.refunded)
    units = log.groupby(["control", log.user.fillna(log.ticket)])
    by_unit = units.agg(
        v=("ticket", "nunique"), r=("revenue", "sum"), b=("bought", np.count_nonzero)
    )
    with shop.store.reading() as connection:
        for control, stored in zip(
            (False, True), moments_in(connection, shop.store, 1), strict=True
        ):
            own, prices = by_unit.xs(control), log.price[log.shown & (log.control == control)]
            refunded = log.refunded[log.control == control].sum()
            expected = (
                *Moments.of(*own.to_numpy().T)[:7],
                refunded,
                len(prices),
                prices.sum(),
                prices @ prices,
            )
            assert stored == pytest.approx(expected)
