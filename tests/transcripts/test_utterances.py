"""Cutting and the protocol, with no server and a detector that goes by the level."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from starlette.datastructures import QueryParams

import dereverb
from dereverb.server.listening.query import Listening
from dereverb.transcripts.utterances import Pause, Segmenter, SpeechStarted, Stretch
from dereverb.transcripts.voice_activity import EmbeddedDetector, new_detector
from tests.support.audio.sounds import RATE, sample_speech

pytestmark = pytest.mark.quick


class ByLevel:
    window = 512

    def likelihood(self, window):
        return float(np.abs(window).max() > 0.01)


def talk(*seconds):
    """A pause, a word, a pause, and so on."""
    return np.concatenate(
        [np.full(round(each * RATE), n % 2 / 4, np.float32) for n, each in enumerate(seconds)]
    )


def events_of(sound, endpointing=0.5, pause=None, detector=None):
    segmenter = Segmenter(detector or ByLevel(), endpointing, pause)
    blocks = np.array_split(sound, len(sound) // 777 + 1)
    return [*(event for block in blocks for event in segmenter.process(block)), segmenter.cut_now()]


def spoken(events):
    return [each for each in events if isinstance(each, Stretch) and each.speech is not None]


@given(
    st.lists(st.sampled_from([0.12, 0.2, 0.4, 0.7, 2, 7]), min_size=2, max_size=40),
    st.sampled_from([None, 0.01, 0.5, 3]),
)
def test_every_word_is_in_exactly_one_utterance_and_the_results_tile_the_stream(
    seconds, endpointing
):
    sound = talk(*seconds)
    events = events_of(sound, endpointing)
    stretches = [each for each in events if isinstance(each, Stretch)]
    assert [each.start for each in stretches] == [0, *(each.end for each in stretches[:-1])]
    assert stretches[-1].end == len(sound) / RATE
    assert sum(np.count_nonzero(each.speech) for each in spoken(events)) == np.count_nonzero(sound)
    assert max(each.end - each.start for each in stretches) < 23


def test_a_monologue_is_cut_between_words_and_no_cut_is_an_endpoint():
    events = events_of(talk(0, *[0.33, 0.1] * 300, 0.3, 1))
    assert len(spoken(events)) > 5
    assert not any(each.speech[-1] for each in spoken(events))
    assert [each.end > 129 for each in events if getattr(each, "is_endpoint", False)] == [True]


@pytest.mark.parametrize(("endpointing", "ends"), [(0.01, [2.3, 3.9]), (1.5, [5.1]), (None, [])])
def test_an_endpoint_comes_after_the_pause_that_was_asked_for(endpointing, ends):
    segmenter, found = Segmenter(ByLevel(), endpointing, None), []
    for n, block in enumerate(np.split(talk(1, 1, 0.6, 1, 2.4), 300), 1):
        found += [
            n / 50 for each in segmenter.process(block) if getattr(each, "is_endpoint", False)
        ]
    assert found == pytest.approx(ends, abs=0.08)


def test_speech_starts_and_pauses_are_told_once_and_in_order():
    events = events_of(talk(1, 1, 0.1, 1, 3, 1, 0.2), pause=1)
    told = [each for each in events if not isinstance(each, Stretch) or each.speech is not None]
    assert list(map(type, told)) == [SpeechStarted, Stretch, Pause, SpeechStarted, Stretch]
    assert [each.time for each in told[::3]] == pytest.approx([1, 6.1], abs=0.04)


@pytest.mark.parametrize("make", [new_detector, EmbeddedDetector])
def test_each_detector_finds_speech_and_not_noise(make):
    noise = np.random.default_rng(0).normal(0, 0.02, 4 * RATE).astype(np.float32)
    found = spoken(
        events_of(np.concatenate([noise, sample_speech()[:, 0], noise]), detector=make())
    )
    assert found[0].start == pytest.approx(3.3, abs=0.5)
    assert found[-1].end == pytest.approx(4 + len(sample_speech()) / RATE, abs=1)


def parse(query):
    return Listening.parse(QueryParams(query))


def test_deepgrams_defaults_and_names():
    listening = parse(
        "model=nova-3&encoding=linear32&sample_rate=8000&language=pt-BR&keyterm=a b&keywords=c:2"
        "&diarize=false&numerals=true&filler_words=true&tag=x&endpointing=false&mip_opt_out=true"
    )
    assert listening.encoding == "float32"
    assert listening.hints == ("pt", ("a b", "c"))
    assert listening.query.endpointing is None
    assert listening.options.model_dump(exclude_defaults=True).keys() == {
        "bypass",
        "method",
        "strength",
        "auto_gain",
        "output_rate",
    }
    assert parse("method=wpe&auto_gain=false").options.model_dump(exclude_defaults=True) == {
        "method": "wpe",
        "output_rate": RATE,
        "bypass": "none",
    }


@pytest.mark.parametrize(
    ("query", "says"),
    [
        ("redact=pci", "cannot redact"),
        ("replace=a:b", "Leave out replace"),
        ("encoding=linear16", "needs sample_rate"),
        ("encoding=speex&sample_rate=8000", "encoding='speex'"),
        ("strenght=1", "Did you mean 'strength'"),
        ("endpointing=-1", "endpointing"),
    ],
)
def test_what_would_mislead_is_refused(query, says):
    with pytest.raises(dereverb.OptionError, match=says):
        parse(query)
