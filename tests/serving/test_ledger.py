"""What is stored and learned, on both databases."""

from decimal import Decimal

import pandas as pd
import pytest
import sqlalchemy as sql

from tests.ledger_support import (
    DAY,
    Clock,
    Witness,
    adaptive,
    after_the_wait,
    execute,
    goods,
    rated,
    seen,
    witnessed,
)
from torch_mnlb import agents, serving
from torch_mnlb.serving import exporting, monitoring, versions


def test_purchases_wait_as_long_as_silences_and_all_are_learned_in_order(shop, clock):
    tickets = []
    for serial, second in enumerate([3, 1, 2, 0, 4, 30]):  # workers' clocks differ
        clock.now = Clock().now + second
        tickets.append(shop.offer(goods(serial), user=f"u{serial}").ticket)
    assert all(shop.record(tickets[0], "7", quantity=2) for _ in range(2))
    assert [shop.record(tickets[1], item) for item in (7, "007")] == [True, True]
    shop.cancel(tickets[2])
    shop.cancel(tickets[2])
    assert shop.learn() == 0
    clock.now += 35
    assert not shop.record(tickets[4], "007")  # late, though the learner has not come yet
    assert (shop.learn(), shop.learn()) == (4, 0)
    assert not shop.record(tickets[3], "007")
    assert shop.record(tickets[0], "7", quantity=3)
    assert (seen(shop), shop.agent.rounds) == ([[3, -1], [1, 1], [1, 0], [0, 1], [4, 0]], 4)

    log, revenue = shop.log(), 3 * 29 + 59 + 30 + 30
    assert [ticket[:2] for ticket in log.ticket.unique()] == [tickets[n][:2] for n in (0, 1, 3, 4)]
    with pytest.raises(ValueError, match="unknown ticket"):
        shop.record(log.ticket[0], "7")
    assert ((log.bought * log.price).sum(), log.serial[log.late].tolist()) == (revenue, [3, 4])
    assert (shop.compare().visits["agent"], shop.compare().revenue["agent"]) == (4, revenue / 4)


def test_what_cannot_be_is_refused_by_name(shop, clock):
    first, second, third = (shop.offer(goods(n)).ticket for n in range(3))
    shop.record(second, "007")
    shop.cancel(third)
    forged = second.split("-")[0] + "-" + first.split("-")[1]
    for call, message in [
        (lambda: shop.record("no'; DROP", "7"), "unknown ticket .no'; DROP"),
        (lambda: shop.record(forged, "7"), f"unknown ticket '{forged}'"),
        (lambda: shop.record(first, "cheap"), "item 'cheap' was not offered"),
        (lambda: shop.record(first, "07"), "item '07' was not offered"),
        (lambda: shop.record(first, "7", quantity=0), "quantity"),
        (lambda: shop.record(third, "7"), "was cancelled"),
        (lambda: shop.cancel(second), "has a purchase"),
        (lambda: shop.offer(goods(), user="a\0b"), "user must be text"),
        (lambda: shop.offer({"item": range(10_001)}), "limit of 10,000"),
        (lambda: shop.offer({"item": ["a"], "price": [1]}), "no column 'serial'"),
        (lambda: shop.restore(9), "no version 9"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    clock.now += 60
    assert (shop.learn(), seen(shop)) == (2, [[0, -1], [1, 0]])
    with pytest.raises(ValueError, match="too late to cancel"):
        shop.cancel(first)


def test_bad_stored_offers_are_set_aside(shop, clock):
    for serial in range(7):
        shop.offer(goods(serial))
    execute(shop, "UPDATE mnlb_offers SET shown = '{torn' WHERE id = 2")
    execute(shop, "UPDATE mnlb_offers SET cells = replace(cells, '[4,4,4]', '[4,1e99,4]')")
    clock.now += 60
    with pytest.warns(UserWarning, match="offer 2 is damaged"):
        assert shop.log().ticket.nunique() == 6
    with pytest.warns(UserWarning, match="2 stored offer.s. could not be learned.*number 2"):
        assert shop.learn() == 5
    assert ([serial for serial, _ in seen(shop)], shop.learn()) == ([0, 2, 3, 5, 6], 0)


def test_a_worker_needs_only_the_url_and_follows_within_a_second(shop, url, clock):
    worker = serving.Recommender(url, clock=clock)
    offer = worker.offer(goods(5), context={"shop": "Köln"})
    assert offer.items == ["007", "7"]
    shop.replace(Witness(2, 1), features=["serial", "price"])
    clock.now += 1
    assert worker.offer(goods()).items == ["007"]
    shop.restore(shop.versions()[0])
    clock.now += 60
    assert len(worker.offer(goods()).items) == 2
    assert [version.reason for version in worker.versions()] == ["started", "replaced", "restored"]
    assert (worker.learn(), seen(shop)[0], shop.log().shop[0]) == (2, [5, -1], "Köln")


def test_pruned_offers_stay_in_the_comparison(url, clock):
    shop = witnessed(url, clock=clock, keep_days=2, control=0.5)
    every = []
    for step in range(30):
        tickets = [shop.offer(goods(), user=user).ticket for user in (f"u{step % 7}", None)]
        shop.record(tickets[step % 2], "007")
        every += tickets
        clock.now += DAY / 6
        shop.learn()
    result = shop.compare()
    assert sum(result.visits.values()) == 60
    assert sum(result.visits[k] * result.revenue[k] for k in result.visits) == pytest.approx(900)
    assert shop.log().ticket.nunique() == 24
    kept = [
        len(execute(shop, f"SELECT * FROM mnlb_{name}")) for name in ("purchases", "unit_totals")
    ]
    assert kept == [12, 7 + 12]
    assert shop.versions() == [1, *range(21, 32)]
    with pytest.raises(ValueError, match="pruned"):
        shop.record(every[0], "007")


def test_versions_thin_out_to_one_an_hour_and_then_one_a_day():
    kept = []
    for number in range(1, 5 * 144 + 1):  # every ten minutes
        reason = "replaced" if number == 300 else "learned"
        kept.append(versions.Version(number, now := 600 * (number - 1), reason))
        stale = versions.stale(kept, now, 3.5 * DAY)
        kept = [version for version in kept if version not in stale]
    assert kept == [1, 289, 300, 433, *range(577, 711, 6), *range(711, 721)]


def test_a_time_range_is_written_in_parts_with_one_schema(shop, clock, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "_OFFERS_AT_ONCE", 2)
    monkeypatch.setattr(exporting, "_BYTES_A_GROUP", 4)
    assert shop.log().empty
    start = clock.now
    for serial in range(8):
        later = {"Colour": ["red", 7, None], "size": [1.5, True, None]} if serial > 3 else {}
        shop.offer(
            goods(serial) | later | {"code": [2**62 + 1] * 3}, serial, {"cart": [2**70, 2**60]}
        )
        clock.now += 60
    since = pd.Timestamp(start + 60, unit="s").isoformat()
    log = pd.read_parquet(shop.log(since, start + 7 * 60, path=tmp_path / "log.parquet"))
    pd.testing.assert_frame_equal(log, shop.log(since, start + 7 * 60))
    assert log.user.unique().tolist() == list("123456")
    last = log.tail(3)[["item", "Colour", "size", "code"]].fillna(0).to_numpy().tolist()
    code = str(2**62 + 1)
    assert log.cart[0] == str([2**70, 2**60])
    assert last == [["007", "red", 1.5, code], ["7", "7", 1, code], ["cheap", 0, 0, code]]


def test_the_learner_warns_once_purchases_stop_and_keeps_a_history(shop, clock, recwarn):
    for serial in range(100):
        ticket = shop.offer(goods()).ticket
        if serial < 40 and serial % 2:
            shop.record(ticket, "7")
        if serial % 20 == 19:
            clock.now += 70
            shop.learn()
            assert len(recwarn) == (serial >= 79)
    assert "none in the last 40 offers" in str(recwarn.pop().message)
    with shop.database.reading() as connection:
        first, second, *_, last = monitoring.history_in(connection, shop.store)
    expected = {"observed_purchase_rate": 0.5, "predicted_purchase_rate": 2 / 3, "lag_seconds": 10}
    expected |= {"shown_share": 2 / 3, "agent_revenue": 14.5, "weight/serial": 0, "late_share": 0}
    assert {k: monitoring.since(first, second)[k] for k in expected} == pytest.approx(expected)
    assert "purchases have stopped" in shop.health().reasons[0]
    assert (second["purchases_stopped"], last["purchases_stopped"]) == (0, 1)


def test_a_dropped_recommender_gives_up_its_connection(shop, url):
    dropped, closed = serving.Recommender(url), []
    dropped.offer(goods())
    sql.event.listen(dropped.database._engine, "close", lambda *_: closed.append(True))
    del dropped
    assert closed == [True]


def test_a_newer_schema_and_a_missing_store_are_refused(shop, url, tmp_path):
    execute(shop, "UPDATE mnlb_store SET schema_version = 99")
    with pytest.raises(ValueError, match=r"schema version 99.*upgrade"):
        serving.Recommender(url)
    with pytest.raises(ValueError, match="has no agent yet"):
        serving.Recommender(tmp_path / "typo.db")
    assert not (tmp_path / "typo.db").exists()


def test_what_was_paid_and_paid_back_reaches_the_totals_and_the_log(shop, clock):
    first, second, third = (shop.offer(goods(), user="u").ticket for _ in range(3))
    for _ in range(2):
        shop.record(first, "7", quantity=2, amount=Decimal("17.50"))
        shop.record(second, "007")
        shop.record(third, "007")
        shop.refund(third, "007", amount=10)
    after_the_wait(shop)
    assert shop.compare().revenue["agent"] * 3 == pytest.approx(17.5 + 30 + 20)
    for _ in range(2):
        shop.refund(second, "007")
        shop.record(second, "007")
        shop.record(first, "7", quantity=2)
        result, log = shop.compare(), shop.log()
        assert (result.revenue["agent"] * 3, result.refunded["agent"]) == (37.5, 40)
        assert (log.amount.sum(), log.refunded.sum(), result.purchases["agent"]) == (77.5, 40, 1)
    for call, message in [
        (lambda: shop.refund(first, "007"), "'007' was not bought"),
        (lambda: shop.refund(first, "7", amount=18), "at most the 17.5"),
        (lambda: shop.record(first, "7", amount=float("nan")), "amount"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_one_pass_with_a_wrong_clock_deletes_nothing(url, clock):
    shop = adaptive(url, clock, keep_days=5)
    for _ in range(200):
        shop.offer(rated())
    after_the_wait(shop)
    ahead = serving.Recommender(url, clock=Clock(clock.now + 400 * DAY))
    ahead.offer(rated())
    ahead.learn(), ahead.learn()
    assert (shop.log().ticket.nunique(), len(shop.versions())) == (200, 2)
    for _ in range(6):  # A shop with no more visits still keeps its promise.
        clock.now += DAY
        shop.learn()
    assert shop.log().empty


def test_the_id_and_the_rows_of_a_pruned_offer_do_not_come_back(url, clock):
    shop = adaptive(url, clock, keep_days=1)
    first = shop.offer(rated()).ticket
    for _ in range(4):
        clock.now += DAY
        shop.learn()
    assert not execute(shop, "SELECT 1 FROM mnlb_offers UNION SELECT 1 FROM mnlb_item_rows")
    assert (first[:2], shop.offer(rated()).ticket[:2]) == ("1-", "2-")
    assert (after_the_wait(shop), shop.log().stars.tolist()) == (1, [1, 2, 3, 4])


def test_two_recommenders_share_a_database_and_nothing_else(url, clock):
    home, cart = adaptive(url, clock), adaptive(url, clock, agents.Greedy(1, 1), name="cart")
    ours, theirs = home.offer(rated(), user="u"), cart.offer(rated(), user="u")
    with pytest.raises(ValueError, match="unknown ticket"):
        cart.record(ours.ticket, ours.items[0])
    cart.record(theirs.ticket, theirs.items[0])
    assert (after_the_wait(home), cart.learn(), len(ours.items), len(theirs.items)) == (1, 1, 2, 1)
    assert [shop.compare().revenue["agent"] for shop in (home, cart)] == [0, 10]
    assert [len(shop.log()) for shop in (home, cart)] == [4, 4]
    with pytest.raises(ValueError, match=r"'crat', only \['cart', 'default'\]"):
        serving.Recommender(url, name="crat")
