import numpy as np
import pyloudnorm
import pytest
import soundfile

import dereverb
from dereverb.audio.pcm import ENCODINGS
from tests.support.audio.sounds import RATE, agreement_db, codes, enhance, room


@pytest.mark.parametrize("rate", [RATE, 44_100])
@pytest.mark.parametrize(("target", "scale"), [(-23, 1), (-16, 1e-4), (-14, 30)])
def test_loudness_is_reached_without_clipping_or_a_shift(target, scale, rate):
    samples = room(5.0, 2, rate) * scale
    plain, loud = (dereverb.enhance(samples, rate, loudness=each) for each in (None, target))
    assert pyloudnorm.Meter(rate).integrated_loudness(loud) == pytest.approx(target, abs=0.3)
    assert np.abs(loud).max() < 0.9
    assert np.corrcoef(plain, loud)[0, 1] > 0.9


def test_what_cannot_be_made_loud_is_said():
    silent, warnings = enhance(np.zeros((RATE, 2)), loudness=-16)
    assert len(silent) == RATE
    assert not silent.any()
    assert codes(warnings) == ["loudness_not_reached"]
    assert codes(enhance(room(), loudness=-5)[1]) == ["loudness_not_reached"]


def test_a_fixed_gain():
    assert enhance(room(), gain_db=6)[0] == pytest.approx(enhance(room())[0] * 10**0.3, abs=1e-6)


@pytest.mark.parametrize("option", [{"loudness": -16}, {"rehearse": True}, {"track": 0}])
def test_options_for_files_are_refused_live(option):
    with pytest.raises(dereverb.OptionError, match="whole files"):
        dereverb.Stream(RATE, 2, **option)


def test_a_gain_that_clips_is_said_with_its_cures(tmp_path):
    soundfile.write(tmp_path / "in.wav", room(), RATE)
    with pytest.warns(dereverb.DereverbWarning, match="gain_db.*loudness"):
        dereverb.enhance_file(tmp_path / "in.wav", tmp_path / "out.flac", gain_db=30)


@pytest.mark.parametrize(("name", "subtype"), [("mulaw", "ULAW"), ("alaw", "ALAW")])
def test_telephone_encodings_agree_with_libsndfile(tmp_path, name, subtype):
    (tmp_path / "all.raw").write_bytes(every_byte := bytes(range(256)))
    theirs, _ = soundfile.read(tmp_path / "all.raw", samplerate=8000, channels=1, subtype=subtype)
    encoding = ENCODINGS[name]
    assert np.array_equal(encoding.decode(every_byte), theirs)
    assert np.array_equal(encoding.decode(encoding.encode(np.float32(theirs))), theirs)

    soundfile.write(tmp_path / "in.wav", room(), RATE, subtype)
    dereverb.enhance_file(tmp_path / "in.wav", tmp_path / "out.wav", output_encoding=name)
    assert soundfile.info(tmp_path / "out.wav").subtype == subtype
    expected = dereverb.enhance(soundfile.read(tmp_path / "in.wav")[0], RATE)
    assert agreement_db(expected, soundfile.read(tmp_path / "out.wav")[0]) > 30
