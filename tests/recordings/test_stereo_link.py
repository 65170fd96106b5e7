import numpy as np
import pytest

from dereverb.recordings.analysis.stereo_link import StereoLink
from tests.support.audio.sounds import RATE, level_db


def test_a_first_word_keeps_its_place_when_the_channels_disagree_on_its_end():
    dry = np.random.default_rng(0).standard_normal((2 * RATE, 1), np.float32).repeat(2, axis=1)
    enhanced = dry / 10
    enhanced[RATE : RATE + RATE // 4, 0] *= 10
    enhanced[RATE : RATE + RATE // 8, 1] *= 10
    linked = StereoLink(2, RATE).process(enhanced, dry, len(dry))
    assert level_db(linked[:, 0]) == pytest.approx(level_db(linked[:, 1]), abs=1)
