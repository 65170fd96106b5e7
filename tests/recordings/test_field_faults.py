"""Wild samples, thumps, calls and devices, as they come in people's recordings."""

import numpy as np
import pytest
import soundfile
import soxr

import dereverb
from dereverb.dsp.meters.loudness import Meter
from tests.support.audio.sounds import RATE, agreement_db, codes, enhance, room, sample_speech


def band_db(samples, low, high):
    hz = np.fft.rfftfreq(len(samples), 1 / RATE)
    return 10 * np.log10(np.sum(np.abs(np.fft.rfft(samples)[(hz >= low) & (hz < high)]) ** 2))


@pytest.mark.parametrize("options", [{}, {"loudness": -16}, {"method": "wpe", "auto_gain": True}])
@pytest.mark.parametrize("size", [3, -18_000, 1e30])
def test_a_wild_sample_changes_nothing_but_the_warnings(options, size):
    clean = sample_speech()[: 3 * RATE, 0] / 4
    spiked = clean.copy()
    spiked[[RATE - 1, 20_000, 20_001]] = size
    enhanced, warnings = enhance(spiked, **options)
    assert agreement_db(enhance(clean, **options)[0], enhanced) > 20
    assert codes(warnings) == ["corrupt_samples"]


def test_the_reported_spike(audio, tmp_path):
    source = audio / "found/spike.wav"
    report = dereverb.enhance_file(source, tmp_path / "out.wav", loudness=-16, on_warning=id)
    samples, rate = soundfile.read(source)
    expected = enhance(np.where(np.abs(samples) > 1, 0, samples), rate, loudness=-16)[0]
    assert agreement_db(expected, soundfile.read(tmp_path / "out.wav")[0]) > 20
    assert codes(report.warnings) == ["corrupt_samples"]


def test_floats_that_are_merely_loud_stay_as_they_are():
    loud = np.concatenate([np.zeros(RATE - 5), 30_000 * room(1.0, 1)[:, 0], np.zeros(RATE)])
    enhanced, warnings = enhance(loud, method="none")
    assert agreement_db(loud, enhanced) > 90
    assert not warnings


@pytest.mark.parametrize("method", ["smif-net", "studio"])
def test_plosives_go_and_the_voice_stays(audio, method):
    heard = soundfile.read(audio / "found/plosives.flac")[0]
    enhanced = enhance(heard, method=method)[0]
    assert band_db(enhanced, 0, 70) < band_db(heard, 0, 70) - 12
    assert band_db(enhanced, 80, 200) == pytest.approx(band_db(heard, 80, 200), abs=1)


@pytest.mark.parametrize("method", ["smif-net", "studio"])
def test_a_deep_voice_keeps_its_fundamental(audio, method):
    speech = soundfile.read(audio / "found/words/one-room.flac")[0]
    deep = soxr.resample(speech[: 5 * RATE], RATE, 1.6 * RATE)
    enhanced = enhance(deep, method=method, bypass="none")[0]
    assert band_db(enhanced, 70, 100) > band_db(deep, 70, 100) - 2


@pytest.mark.parametrize("name", ["call", "call-hiss", "podcast"])
def test_a_party_who_listens_is_no_fault_live(audio, name):
    samples, rate = soundfile.read(audio / f"found/{name}.flac")
    stream = dereverb.Stream(rate, 2, on_warning=id)
    stream.process(samples)
    stream.flush()
    assert codes(stream.warnings) == ["separate_channels"]


def test_a_party_who_listens_for_long_is_no_fault_in_a_file():
    heard = np.zeros((44 * RATE, 2), np.float32)
    heard[: 40 * RATE, 0] = np.tile(room(4.0, 1)[:, 0], 10)
    heard[40 * RATE :, 1] = room(4.0, 1, seed=1)[:, 0]
    assert codes(enhance(heard, method="none")[1]) == ["separate_channels"]


@pytest.mark.parametrize("plays", [True, False])
def test_a_respeakers_channels_get_advice(plays):
    array = room(6.0, 4)
    played = room(6.0, 1, seed=3) * plays * (np.arange(6 * RATE) > 3 * RATE)[:, None]
    heard = np.hstack([array.mean(axis=1, keepdims=True), array, played])
    heard[:, 1:5] += 0.3 * played
    messages = [each.message for each in enhance(heard, method="none")[1]]
    assert any("mics=1,2,3,4 and playback=5" in each for each in messages)
    assert not enhance(heard, method="none", mics="1,2,3,4")[1]


@pytest.mark.parametrize(
    ("speakers", "back_db"),
    [("FL FR FC LFE BL BR", 1.5), ("FL FR FC LFE BL BR SL SR", 0), ("FL FR FC LFE BC SL SR", 0)],
)
def test_back_loudspeakers_weigh_as_in_bs_1770(speakers, back_db):
    def loudness(channel):
        samples = np.zeros((RATE, len(speakers.split())), np.float32)
        samples[:, channel] = room(1.0, 1)[:, 0]
        meter = Meter(RATE, samples.shape[1], speakers.split())
        meter.add(samples)
        return meter.loudness

    assert loudness(4) - loudness(0) == pytest.approx(back_db, abs=0.02)
