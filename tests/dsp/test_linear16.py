import numpy as np

from dereverb.audio.pcm import LINEAR16, warn_if_clipped

INTEGERS = np.arange(-(2**15), 2**15).astype("<i2")


def test_every_integer_comes_back_from_any_address():
    samples = LINEAR16.decode(memoryview(b"\0" + INTEGERS.tobytes())[1:])
    assert np.array_equal(samples, INTEGERS / 2**15)
    assert LINEAR16.encode(samples) == INTEGERS.tobytes()


def test_floats_are_rounded_to_even_and_saturate():
    steps = np.array([0.49, 0.5, 1.5, -2.5, 32767.6, 1e9, np.inf, -32768.6, -np.inf], np.float32)
    rounded = np.frombuffer(LINEAR16.encode(steps / 2**15), "<i2")
    assert rounded.tolist() == [0, 0, 2, -2, 32767, 32767, 32767, -32768, -32768]


def test_clipping_is_noticed_in_any_sample():
    warnings = []
    for row in np.eye(37, dtype=np.float32):
        warn_if_clipped(row, warnings.append)
        warn_if_clipped(-1.01 * row, warnings.append)
    assert len(warnings) == 37


def test_channels_are_interleaved():
    channels = (INTEGERS / 2**15).astype(np.float32).reshape(4, -1)
    assert LINEAR16.encode(channels.T) == INTEGERS.reshape(4, -1).T.tobytes()
