"""Whatever options are combined, every speaker is in the output, and a stated loudness is met."""

import functools
import json
import subprocess

import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import dereverb
from dereverb.audio.containers import riff
from tests.support.audio.ebur128 import by_ffmpeg
from tests.support.audio.media import media
from tests.support.audio.sounds import (
    RATE,
    codes,
    enhance,
    level_db,
    lufs,
    room,
    sample_speech,
    wav_bytes,
)

TURN = 2 * RATE


@functools.cache
def dry_words():
    return dereverb.enhance(sample_speech(), RATE, method="smif-net")[RATE // 2 :]


def speakers_in_turn(levels):
    """A channel for each, with a little of the others in it."""
    words = dry_words()
    dry = np.zeros((len(levels) * TURN, len(levels)), np.float32)
    for speaker, level in enumerate(levels):
        said = words[speaker * RATE : speaker * RATE + TURN - RATE // 5]
        dry[speaker * TURN :][: len(said), speaker] = said * 10 ** (level / 20) / said.std()
    return dry + 0.02 * np.roll(dry.sum(axis=1, keepdims=True) - dry, 70, axis=0)


@settings(max_examples=20)
@given(
    levels=st.lists(st.sampled_from([-36, -30, -24]), min_size=2, max_size=4),
    options=st.fixed_dictionaries(
        {"method": st.sampled_from([None, "smif", "smif-net", "wpe", "none"])},
        optional={
            "layout": st.just("separate"),
            "bypass": st.sampled_from(["0-", "1-3", "auto"]),
            "keep_channels": st.just(True),
            "auto_gain": st.just(True),
            "loudness": st.sampled_from([-16, -23]),
            "output_rate": st.sampled_from([8000, 44_100]),
        },
    ),
)
@example([-30, -30, -30], {"method": "smif", "bypass": "0-"})
@example(
    [-36, -36, -24],
    {"method": "none", "layout": "separate", "keep_channels": True, "loudness": -23},
)
def test_every_speaker_is_there_and_the_loudness_is_met(levels, options):
    heard, rate = speakers_in_turn(levels), options.get("output_rate", RATE)
    output = enhance(heard, **options)[0].reshape(len(levels), 2 * rate, -1)
    gains = [level_db(turn.sum(axis=1)) - level for turn, level in zip(output, levels, strict=True)]
    levelling_gain = np.ptp(levels) if options.get("auto_gain") else 0
    # Under a ceiling near full scale, no speech can be louder than this, whatever the gain.
    expected = np.minimum(np.add(levels, max(gains)), -9)
    assert max(expected - np.add(levels, gains)) < 6 + levelling_gain
    if "loudness" in options:
        # pyloudnorm weights a fourth channel as a surround speaker, which these are not.
        channels = output.reshape(-1, output.shape[2]).copy()
        channels[:, 3:] /= 1.41**0.5
        assert lufs(channels, rate) == pytest.approx(options["loudness"], abs=0.3)
    elif "auto_gain" in options:
        assert min(np.add(gains, levels)) > min(levels) - 7
    else:
        assert min(gains) > -7


@pytest.mark.parametrize("layout", ["auto", "separate"])
def test_a_bypass_has_each_speaker_and_a_stereo_jingle_at_their_own_levels(layout):
    jingle = np.outer(np.sin(0.2 * np.arange(TURN)), [0.05, 0.04])
    heard = np.concatenate([jingle, np.zeros((RATE, 2)), speakers_in_turn([-30, -30])])
    output, _ = enhance(heard, layout=layout, bypass="0-")
    assert output[:TURN] == pytest.approx(jingle.mean(axis=1), abs=1e-7)
    assert [level_db(turn) for turn in np.split(output[-2 * TURN :], 2)] == pytest.approx(
        [-30.5] * 2, abs=0.7
    )


@pytest.mark.parametrize("suffix", ["wav", "flac", "mkv"])
def test_a_channel_is_an_lfe_only_if_the_input_says_so(tmp_path, program, suffix):
    soundfile.write(tmp_path / "in.wav", speakers_in_turn([-36, -36, -24]), RATE)
    output = tmp_path / f"out.{suffix}"
    dereverb.enhance_file(
        tmp_path / "in.wav",
        output,
        method="none",
        layout="separate",
        keep_channels=True,
        loudness=-23,
    )
    probed = subprocess.check_output(
        [program("ffprobe"), "-v", "quiet", "-of", "json", "-show_streams", output]
    )
    assert json.loads(probed)["streams"][0].get("channel_layout") in (None, "3.0")
    dereverb.enhance_file(
        output, tmp_path / "again.wav", method="none", layout="separate", keep_channels=True
    )
    assert riff.parse_header((tmp_path / "again.wav").read_bytes()).speakers == ()
    assert lufs(soundfile.read(tmp_path / "again.wav")[0]) == pytest.approx(-23, abs=0.2)


@pytest.mark.parametrize(
    ("suffix", "rate", "target"),
    [
        ("m4a", 44_100, -16),
        ("m4a", 8000, -14),
        ("mp3", 44_100, -16),
        ("opus", 16_000, -14),
        ("wav", 8000, -10),
    ],
)
def test_loudness_and_true_peak_hold_once_decoded(tmp_path, program, suffix, rate, target):
    soundfile.write(tmp_path / "in.wav", soxr.resample(sample_speech()[:, 0], RATE, rate), rate)
    output = tmp_path / f"out.{suffix}"
    report = dereverb.enhance_file(
        tmp_path / "in.wav", output, method="smif-net", loudness=target, on_warning=print
    )
    loudness, peak = by_ffmpeg(program, output)
    assert peak <= -1
    assert report.output.loudness == pytest.approx(loudness, abs=0.2)
    if target < -12:
        assert loudness == pytest.approx(target, abs=0.3)
    else:  # So loud a target may be out of the limiter's reach, and the user is told just then.
        is_short = target - loudness > 0.5
        assert ("loudness_not_reached" in codes(report.warnings)) == is_short
        assert -0.5 < target - loudness < 3


@pytest.mark.parametrize("method", ["smif-net", "studio"])
def test_a_network_leaves_no_offset(method):
    plain, offset = (enhance(sample_speech()[:, 0] + each, method=method)[0] for each in (0, 0.2))
    assert abs(offset.mean()) < 1e-4
    assert level_db((offset - plain)[RATE:-RATE]) < level_db(plain) - 15


@pytest.mark.parametrize("gain", [1, 0.2])
def test_clipping_is_said_at_any_level(gain):
    speech = sample_speech()[:, 0]
    limit = np.quantile(np.abs(speech), 0.98)
    (warning,) = enhance(speech.clip(-limit, limit) * gain / limit, method="smif-net")[1]
    assert warning.code == "clipped_input"
    assert warning.message.startswith("2.0%")


@pytest.mark.parametrize("suffix", ["flac", "mp3", "m4a", "opus", "mkv"])
def test_no_samples_is_an_error_where_no_player_would_open_the_file(tmp_path, suffix):
    (tmp_path / "in.wav").write_bytes(wav_bytes(np.zeros((0, 1))))
    with pytest.raises(dereverb.AudioError, match=r"no samples.*Ask for wav"):
        dereverb.enhance_file(tmp_path / "in.wav", tmp_path / f"out.{suffix}", method="none")
    assert [each.name for each in tmp_path.iterdir()] == ["in.wav"]


def test_channels_that_are_kept_apart_are_not_called_one_or_mixed():
    heard = speakers_in_turn([-30, -30])
    assert enhance(heard, layout="separate", keep_channels=True)[1] == []
    said = {each.code: each.message for each in enhance(heard, keep_channels=True)[1]}
    assert "mixed" not in said["separate_channels"]


@pytest.mark.parametrize("opens_with_music", [True, False])
def test_mono_speech_between_stereo_music_is_no_fault(opens_with_music):
    music, speech = room(3.0, 2), np.tile(sample_speech()[: 4 * RATE, :1], 2)
    parts = [music, speech, music, speech, music][not opens_with_music :]
    assert codes(enhance(np.concatenate(parts))[1]) == []


def test_a_layout_that_a_codec_lacks_is_named(tmp_path):
    (tmp_path / "in.mkv").write_bytes(
        media("wav", "pcm_s16le", [[(0, room(1.0, 8))]], RATE, layout="7.1(wide)")
    )
    with pytest.raises(dereverb.OptionError, match="opus cannot hold these 8 channels"):
        dereverb.enhance_file(
            tmp_path / "in.mkv", tmp_path / "out.opus", layout="surround", keep_channels=True
        )


@pytest.mark.parametrize("mics", ["left", "", "0,,1", [], -1.5])
def test_channels_are_asked_for_in_plain_words(mics):
    with pytest.raises(dereverb.OptionError, match="such as 0 for the left"):
        dereverb.Options.parse({"mics": mics})
