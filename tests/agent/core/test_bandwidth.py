"""Learning links' rates from forwards, and the windows that follow from them."""

import pytest

from edgesteer_agent.core.bandwidth import LinkMeter, LinkRates
from edgesteer_agent.core.windows import Forwards, peer_windows
from edgesteer_agent.readings import Timing
from edgesteer_common.protocol.messages import WindowPlan

RTTS_S = {"b": 0.02, "c": 0.02}
PICTURE = 200_000


def upload(peer, at, takes_s, size=PICTURE):
    return Timing(peer, at + takes_s + 0.1, takes_s + 0.1, request_bytes=size, network_s=takes_s + 0.02)


def download(peer, at, takes_s):
    return Timing(peer, at + takes_s + 0.1, takes_s + 0.1, answer_bytes=PICTURE, network_s=0.02, answer_s=takes_s)


def rates_after(timings, now=10.0):
    meter = LinkMeter()
    meter.observe("s", timings, RTTS_S, 10.0)
    meter.observe("s", [], RTTS_S, now)
    return meter.rates("s", RTTS_S, now)


@pytest.mark.parametrize("transfer", [upload, download])
@pytest.mark.parametrize("at_once", [1, 4])
def test_a_links_rate_is_the_same_whether_transfers_take_turns_or_share_it(transfer, at_once):
    timings = [transfer("b", second, 0.1 * at_once) for second in range(5) for _ in range(at_once)]
    assert rates_after(timings) == (None, {"b": pytest.approx(16e6)})


def test_links_that_slow_each_other_show_the_uplink_and_a_fast_one_clears_it():
    together = [upload(peer, second, 0.2) for second in range(5) for peer in "bc"]
    assert rates_after(together).uplink_bps == pytest.approx(16e6)
    assert rates_after([upload("b", 0, 0.4), upload("c", 1, 0.001)]) == (None, {"b": pytest.approx(4e6), "c": None})


def test_a_busy_machines_stalls_do_not_pass_for_a_slow_link():
    timings = [upload("b", tenth / 10, 0.08 if tenth % 5 == 0 else 0.001, size=300) for tenth in range(20)]
    assert rates_after(timings).peers_bps == {"b": None}


def test_an_old_rate_is_forgotten_so_that_a_mended_link_is_tried_again():
    assert rates_after([upload("b", 0, 0.4)], now=100).peers_bps == {}


@pytest.mark.parametrize(("other_rps", "left_bps"), [(2, 12.8e6), (9, 8e6)])
def test_a_service_gets_what_another_leaves_of_a_link_and_at_least_half(other_rps, left_bps):
    meter = LinkMeter()
    for second in range(30):
        meter.observe("other", [upload("b", second + n / 10, 0.1) for n in range(other_rps)], RTTS_S, second)
    meter.observe("mine", [upload("b", 31, 0.1)], RTTS_S, 29.5)
    assert meter.rates("mine", RTTS_S, 29.5).peers_bps["b"] == pytest.approx(left_bps, rel=0.05)


def test_a_window_starts_small_for_pictures_and_then_follows_the_link():
    def window(peers_bps, size_bytes=PICTURE):
        planned = {"b": WindowPlan(after=1, size=20, growth=1.0, limit=100)}
        return peer_windows(planned, 5, LinkRates(None, peers_bps), Forwards(size_bytes, 0.1, 50.0, 2.0))["b"]

    assert window({}) == (6, 2, 0, 100)
    assert window({"b": 16e6}) == (6, 2, 20, 22)
    assert window({"b": None}) == window({}, size_bytes=300) == (6, 20, 100, 100)
