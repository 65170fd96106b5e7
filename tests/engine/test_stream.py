import gc
import tracemalloc
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import correlate

import dereverb
from tests.support.audio.sounds import (
    LIVE_METHODS,
    METHODS,
    RATE,
    agreement_db,
    enhance,
    level_db,
    room,
    scene,
)

pytestmark = pytest.mark.quick


def test_public_names():
    assert all(hasattr(dereverb, name) for name in dereverb.__all__)


@given(
    st.lists(st.integers(0, 3 * RATE), max_size=30),
    st.sampled_from(METHODS[:6]),
    st.sampled_from([None, 8000, 22050]),
)
def test_pieces_do_not_change_the_samples(cuts, method, output_rate):
    samples = room().copy()
    samples[RATE // 2 : 3 * RATE // 2] = 0  # A mute, then a microphone dies.
    samples[2 * RATE :, 0] = 0
    options = {"method": method, "output_rate": output_rate, "denoise": True}
    stream = dereverb.Stream(RATE, 4, on_warning=lambda _: None, **options)
    pieces = [*map(stream.process, np.split(samples, sorted(cuts))), stream.flush()]
    assert np.array_equal(np.concatenate(pieces), enhance(samples, **options)[0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [0, 1, 191, 192, 193, 768, 1536, 2001])
def test_output_is_exactly_as_long(method, size):
    enhanced, _ = enhance(room()[RATE : RATE + size], method=method)
    assert enhanced.shape == (size,)
    assert enhanced.dtype == np.float32
    assert enhanced.any() == (size > 0)


@pytest.mark.parametrize("method", METHODS)
def test_output_lines_up_with_the_reference(method):
    enhanced = dereverb.enhance(room(), RATE, method=method)
    assert correlate(enhanced, room()[:, 0]).argmax() == len(enhanced) - 1


def test_resampled_output_lines_up_too():
    heard, direct = scene(2.0, 2, 48_000)
    enhanced = dereverb.enhance(heard, 48_000, output_rate=RATE)
    assert len(enhanced) == 2 * RATE
    assert correlate(enhanced, direct[::3]).argmax() == len(enhanced) - 1


def test_flushes_add_no_drift_when_resampling():
    stream = dereverb.Stream(44_100, 2, output_rate=RATE)
    blocks = np.split(room(1.0, 2, 44_100), 63)
    assert sum(len(stream.process(block)) + len(stream.flush()) for block in blocks) == RATE


@pytest.mark.parametrize("method", LIVE_METHODS)
def test_output_is_never_further_behind_than_the_latency(method):
    stream, behind = dereverb.Stream(RATE, 4, method=method), 0
    assert stream.latency <= 0.048
    for block in np.split(room(1.0), 320):
        behind += len(block) - len(stream.process(block))
        assert behind <= stream.latency * RATE


def test_flush_keeps_the_room_and_reset_forgets_it():
    stream = dereverb.Stream(RATE, 4)

    def play():
        return np.concatenate([stream.process(room()), stream.flush()])

    first, second = play(), play()
    rehearsed = dereverb.Stream(RATE, 4)
    rehearsed.rehearse(room())
    assert np.array_equal(second[:RATE], rehearsed.process(room())[:RATE])
    assert agreement_db(first[: RATE // 2], second[: RATE // 2]) < 20
    assert len(stream.flush()) == 0
    stream.reset()
    assert np.array_equal(play(), first)


def test_state_is_under_2_mb_for_8_microphones():
    samples = room(1.0, 8)
    enhance(samples)
    tracemalloc.start()
    stream = dereverb.Stream(RATE, 8)
    stream.process(samples)
    gc.collect()
    size, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 500_000 < size < 2_000_000


def test_a_stream_is_freed_without_the_garbage_collector():
    reference = weakref.ref(dereverb.Stream(RATE, 8))
    assert reference() is None


def test_any_layout_and_type_of_array_will_do():
    integers = (room(1.0) * 32768).astype(np.int16)
    expected = dereverb.enhance(integers / 32768, RATE)
    floats = np.asfortranarray(integers / np.float32(32768))
    for samples in integers, integers.astype(">i4") << 16, floats, floats.tolist():
        assert np.array_equal(dereverb.enhance(samples, RATE), expected)


@pytest.mark.parametrize(
    ("samples", "rate", "options", "says"),
    [
        (np.zeros((2, 1000)), RATE, {}, "transpose"),
        (np.zeros((9, 2, 2)), RATE, {}, "shaped"),
        ([[0.0, 0.0], [0.0]], RATE, {}, "rows differ"),
        (np.zeros((9, 2), complex), RATE, {}, "complex128"),
        (np.zeros((9, 2)), 4000, {}, "4000 Hz"),
        (np.zeros((9, 2)), "fast", {}, "whole number"),
        (np.zeros((9, 20)), RATE, {}, "Choose them with mics"),
        (np.zeros((9, 2)), RATE, {"mics": "0,2"}, "0 to 1"),
        (np.zeros((9, 2)), RATE, {"mics": "1,1"}, "twice"),
        (np.zeros((9, 2)), RATE, {"ctf_lenght": 4}, "Did you mean 'ctf_length'"),
        (np.zeros((9, 2)), RATE, {"ctf_length": 13}, "less than or equal to 12"),
        (np.zeros((9, 2)), RATE, {"ctf_length": 4, "t60": 1}, "only one"),
        (np.zeros((9, 2)), RATE, {"step_size": "nan"}, "step_size"),
        (np.zeros((9, 2)), RATE, {"method": "magic"}, "'smif-beam'"),
        (np.zeros((9, 8)), RATE, {"method": "wpe", "wpe_taps": 64}, "32 at most"),
    ],
)
def test_errors_name_the_cause(samples, rate, options, says):
    with pytest.raises(dereverb.DereverbError, match=says):
        dereverb.enhance(samples, rate, **options)


def test_warnings_go_to_python_by_default():
    with pytest.warns(dereverb.DereverbWarning, match="Channel 1 is dead"):
        dereverb.Stream(RATE, 3).process(room(1.0, 3) * [1, 0, 1])


@pytest.mark.parametrize("method", METHODS)
def test_enhance_on_each_chunk_points_to_stream_and_keeps_the_sound(method):
    outputs, warnings = zip(
        *(enhance(chunk, method=method) for chunk in np.split(room(1.0), 20)), strict=True
    )
    assert all("Stream" in warning.message for (warning,) in warnings)
    assert level_db(np.concatenate(outputs)) > level_db(room(1.0)) - 6


def test_a_refused_rehearsal_changes_nothing():
    stream = dereverb.Stream(RATE, 4, output_rate=8000)
    with pytest.raises(dereverb.AudioError):
        stream.rehearse(np.zeros((9, 3)))
    heard = np.concatenate([stream.process(room()), stream.flush()])
    assert np.array_equal(heard, dereverb.enhance(room(), RATE, output_rate=8000))
