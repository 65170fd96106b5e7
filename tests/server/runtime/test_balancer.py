import contextlib

import pytest

from tests.support.audio.sounds import RATE, room, to_int16
from tests.support.patched import patched, with_a_patient_balancer
from tests.support.server import Server, wait_until


@pytest.fixture(scope="module")
def patient():
    with Server(patched(with_a_patient_balancer), workers=2, max_load=100) as running:
        yield running


def connections(server):
    return sorted(
        sum(each.status == "ESTABLISHED" for each in worker.net_connections())
        for worker in server.workers()
    )


@pytest.mark.parametrize(
    ("streams", "spread"),
    [([{}] * 12, [6, 6]), ([{"channels": 16, "sample_rate": 192_000}] + [{}] * 6, [1, 6])],
    ids=["alike", "one is costly"],
)
def test_streams_are_shared_out_by_their_cost(patient, streams, spread):
    wait_until(lambda: not patient.metric("streams"))
    with contextlib.ExitStack() as stack:
        for query in streams:
            stack.enter_context(patient.connect(**query)).recv(30)
        assert connections(patient) == spread


def test_small_replies_are_not_held_back(patient):
    patient.stream([])
    assert "sends at once: True" in patient.log
    assert "sends at once: False" not in patient.log


def test_a_stuck_worker_does_not_keep_callers_waiting():
    pcm = to_int16(room(1.0)).tobytes()
    with Server(workers=2) as server:
        stuck = server.workers()[0]
        stuck.suspend()
        try:
            with server.connect(), server.connect():  # The stuck one is the emptier now.
                assert len(server.stream([pcm]).audio) == 2 * RATE
        finally:
            stuck.resume()
