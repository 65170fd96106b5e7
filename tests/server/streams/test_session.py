"""The session and the protocol, with no server."""

import numpy as np
import pytest

import dereverb
from dereverb.audio.pcm import LINEAR16
from dereverb.engine.plan import Plan
from dereverb.options import Options
from dereverb.server.refusals import Refusal
from dereverb.server.streams.protocol import StreamProtocol
from dereverb.server.streams.session import Session
from tests.support.audio.sounds import RATE, room, to_int16
from tests.support.server import CLOSE, control

pytestmark = pytest.mark.quick

SAMPLES = to_int16(room(1.0, 2))


def session(**options):
    return Session([Plan.make(RATE, 2, Options(**options))], "linear16")


def kinds(messages):
    return [each.get("code", each["type"]) for each in messages if isinstance(each, dict)]


def test_a_session_gives_the_librarys_samples_however_the_bytes_are_cut():
    opened, data = session(output_rate=8000, gain_db=-3), SAMPLES.tobytes() + b"x"
    events = [event for n in range(0, len(data), 777) for event in opened.feed(data[n : n + 777])]
    *sound, warning = events + opened.end()
    expected = dereverb.enhance(SAMPLES, RATE, output_rate=8000, gain_db=-3)
    assert np.array_equal(np.concatenate(sound), expected)
    assert warning.code == "partial_sample"
    assert opened.samples_in == RATE
    assert opened.samples_out == RATE // 2


def test_the_protocol_answers_each_control_and_warns_once():
    protocol = StreamProtocol("id", session(gain_db=40), LINEAR16)
    messages = protocol.open()
    for text in control("KeepAlive"), control("finalize"), control("Reset"), CLOSE:
        messages += protocol.receive_audio(SAMPLES.tobytes()) + protocol.receive_text(text)
    assert kinds(messages) == ["Ready", "clipped_output", "Finalized", "Finalized", "Metadata"]
    assert sum(len(each) for each in messages if isinstance(each, bytes)) == 4 * 2 * RATE
    assert protocol.closed


def test_an_error_still_gives_what_was_owed():
    protocol = StreamProtocol("id", session(), LINEAR16)
    messages = protocol.receive_audio(SAMPLES.tobytes())
    with pytest.raises(Refusal, match="Did you mean 'Finalize'") as refusal:
        protocol.receive_text(control("Finalise"))
    messages += protocol.close(refusal.value)
    assert kinds(messages) == ["invalid_message"]
    assert len(b"".join(messages[:-1])) == 2 * RATE
