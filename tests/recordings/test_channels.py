"""keep_channels, bypass and progress."""

import numpy as np
import pyloudnorm
import pytest
import soundfile
from pystoi import stoi

import dereverb
from dereverb.dsp.methods.studio import method as studio
from tests.support.audio.media import media
from tests.support.audio.sounds import (
    RATE,
    agreement_db,
    codes,
    enhance,
    level_db,
    room,
    scene,
    to_int16,
)
from tests.support.audio.talkers import conversation


def balance(stereo):
    return level_db(stereo[:, 0]) - level_db(stereo[:, 1])


@pytest.mark.parametrize("method", [None, "smif-beam", "smif-net", "studio"])
@pytest.mark.parametrize("kind", ["panned", "two microphones"])
def test_each_talker_keeps_their_place_and_gains_as_in_mono(kind, method):
    mics = [0, 0] if kind == "panned" else [0, 1]
    (a, first), (b, second) = scene(4.0, 2, seed=1), scene(4.0, 2, seed=2)
    heard = np.vstack([a[:, mics] * [1, 0.6], b[:, mics] * [0.7, 1]])
    direct, stereo = (
        np.concatenate([first, second]),
        enhance(heard, method=method, keep_channels=True)[0],
    )
    assert stereo.shape == heard.shape
    for turn in slice(4 * RATE), slice(4 * RATE, None):
        assert balance(stereo[turn]) == pytest.approx(balance(heard[turn]), abs=1)
    mono = stoi(direct, enhance(heard, method=method)[0], RATE)
    assert np.mean([stoi(direct, channel, RATE) for channel in stereo.T]) > mono - 0.03


@pytest.mark.parametrize("layout", ["auto", "separate"])
def test_parties_stay_on_their_own_channels(layout):
    call = conversation(np.random.default_rng(0), 2)[0]
    kept = enhance(call, layout=layout, keep_channels=True)[0]
    for party, channel, other in zip(call.T, kept.T, call.T[::-1], strict=True):
        assert agreement_db(party, channel) > 8
        assert abs(channel @ other) < 0.01 * (other @ other)


def test_channels_that_are_not_chosen_are_untouched_and_the_order_is_kept():
    kept = enhance(room(), mics="3,1", keep_channels=True)[0]
    assert np.array_equal(kept[:, [0, 2]], room()[:, [0, 2]])
    assert agreement_db(enhance(room(), mics="3,1")[0], kept[:, 3].astype(float)) > 15
    assert enhance(room()[:, 0], keep_channels=True)[0].shape == (3 * RATE,)


@pytest.mark.parametrize("suffix", ["wav", "flac", "m4a", "opus", "mkv"])
def test_surround_has_only_its_dialogue_cleaned(tmp_path, suffix):
    tones = 0.05 * np.sin(
        2 * np.pi * np.outer(np.arange(3 * 48_000), [300, 400, 0, 60, 500, 600]) / 48_000
    )
    tones[:, 2] = room(3.0, 1, 48_000)[:, 0]
    (tmp_path / "in").write_bytes(media("mp4", "aac", [[(0, tones)]], 48_000, layout="5.1"))
    options = {"keep_channels": True, "on_warning": print}
    dereverb.enhance_file(tmp_path / "in", tmp_path / f"out.{suffix}", method="smif-net", **options)
    dereverb.enhance_file(
        tmp_path / f"out.{suffix}",
        tmp_path / "read.wav",
        method="none",
        layout="separate",
        **options,
    )
    heard = soundfile.read(tmp_path / "read.wav")[0][: len(tones)]
    agreements = [agreement_db(a, b) for a, b in zip(tones.T, heard.T, strict=True)]
    assert agreements.pop(2) < 10
    assert min(agreements) > 15


def test_a_film_with_two_mixes_is_surround(audio, tmp_path):
    report = dereverb.enhance_file(
        audio / "found/two-mixes.mp4", tmp_path / "out.wav", on_warning=print
    )
    assert report.layout == "surround"
    assert codes(report.warnings) == ["tracks_left_out", "surround_sound"]


def test_a_format_that_would_spoil_the_channels_names_the_cure(tmp_path):
    soundfile.write(tmp_path / "in.wav", room(0.5, 6), RATE)
    for name in "out.mp3", "out.m4a":
        with pytest.raises(dereverb.OptionError, match="Ask for wav"):
            dereverb.enhance_file(tmp_path / "in.wav", tmp_path / name, keep_channels=True)


@pytest.mark.parametrize("target", [-30, -12])
def test_loudness_is_joint(target):
    heard = room(4.0, 2) * [1, 0.3]
    kept = enhance(heard, method="none", layout="separate", keep_channels=True, loudness=target)[0]
    assert pyloudnorm.Meter(RATE).integrated_loudness(kept) == pytest.approx(target, abs=0.5)
    assert balance(kept) == pytest.approx(balance(heard), abs=0.5)


@pytest.mark.parametrize(
    "options",
    [{"mics": 0, "method": "smif-net"}, {"keep_channels": True}, {"method": "smif-batch"}],
)
def test_bypassed_spans_are_untouched_and_the_rest_is_enhanced(options):
    heard = room(4.0)
    passed, enhanced = (enhance(heard, **options, bypass=each)[0] for each in ("0-1,3-", None))
    dry = heard if "keep_channels" in options else heard[:, 0]
    for span in slice(RATE), slice(3 * RATE, None):
        assert np.array_equal(to_int16(passed[span]), to_int16(dry[span]))
    between = slice(round(1.05 * RATE), round(2.95 * RATE))
    assert np.array_equal(passed[between], enhanced[between])


def test_a_bypass_does_not_click_at_any_rate():
    tone = 0.3 * np.sin(2 * np.pi * 100 * np.arange(4 * RATE) / RATE + 1)
    passed = enhance(tone, method="none", denoise=True, bypass=[(2, 3)], output_rate=48_000)[0]
    assert level_db(passed[100_000:140_000]) > level_db(passed[60_000:90_000]) + 6
    assert np.abs(np.diff(passed[48_000:-4800])).max() < 1.2 * 0.3 * 2 * np.pi * 100 / 48_000


@pytest.mark.parametrize(
    "option", [{"keep_channels": True}, {"bypass": "0-1"}, {"method": "studio"}]
)
def test_a_stream_refuses_what_is_for_files(option):
    with pytest.raises(dereverb.OptionError, match="whole files"):
        dereverb.Stream(RATE, 2, **option)


@pytest.mark.parametrize("suffix", ["wav", "mp3"])
def test_progress_covers_every_pass_and_never_goes_back(tmp_path, suffix):
    paths, seen = [tmp_path / f"{n}.{suffix}" for n in range(2)], []
    for n, path in enumerate(paths):
        soundfile.write(path, np.tile(room(5.0)[:, n], 12), RATE)
    options = {"rehearse": True, "loudness": -14, "on_warning": print}
    dereverb.enhance_file(paths, tmp_path / "out.flac", on_progress=seen.append, **options)
    assert seen[0] == 0
    assert seen[-1] == 1
    assert min(np.diff(seen)) > 0
    assert max(np.diff(seen)) < 0.15


def test_progress_can_cancel(tmp_path):
    def cancel(fraction):
        if fraction > 0.3:
            raise KeyboardInterrupt

    soundfile.write(tmp_path / "in.wav", room(), RATE)
    with pytest.raises(KeyboardInterrupt):
        dereverb.enhance_file(tmp_path / "in.wav", tmp_path / "out.wav", on_progress=cancel)
    assert [path.name for path in tmp_path.iterdir()] == ["in.wav"]


def test_dual_mono_is_enhanced_once_and_stereo_twice(monkeypatch):
    segments = []
    enhance_segment = studio.enhance_segment
    monkeypatch.setattr(
        studio, "enhance_segment", lambda *given: segments.append(1) or enhance_segment(*given)
    )
    mono = room(3.0, 1)
    kept = enhance(np.hstack([mono, mono]), keep_channels=True)[0]
    assert len(segments) == 1
    assert np.array_equal(kept[:, 0], kept[:, 1])
    enhance(np.hstack([mono, room(3.0, 1, seed=1)]), keep_channels=True, layout="separate")
    assert len(segments) == 3
