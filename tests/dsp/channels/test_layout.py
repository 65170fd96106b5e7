"""No default does worse than a downmix or the best channel, and arrays come out as they did."""

import numpy as np
import pytest
import soundfile
from pystoi import stoi

import dereverb
from tests.support.audio.sounds import METHODS, RATE, codes, enhance, level_db, room, scene
from tests.support.audio.talkers import assert_nobody_is_lost, conversation, with_bleed

pytestmark = pytest.mark.filterwarnings("ignore:Not enough STFT frames")
KINDS = "call", "call with hiss", "podcast", "surround", "doubled", "after a jingle"


def recording(kind, seed, folder=None):
    """The words, the turns, and what was heard."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    parties = random.choice([2, 2, 3, 4])
    dry, turns = conversation(random, parties, folder)
    heard, spans = dry, [span for _, span in turns]
    if kind == "podcast":
        heard = with_bleed(random, dry, random.uniform(8, 24))
    elif kind == "surround":
        heard = np.outer(dry.sum(axis=1), np.arange(6) == 2)
    elif kind == "doubled":  # Each party is a stereo pair.
        heard = np.repeat(dry, 2, axis=1)
    if kind != "call":
        heard = heard + random.standard_normal(heard.shape) * 10 ** random.uniform(-4.5, -3.3)
    if kind == "after a jingle":
        jingle = room(2.0, parties)
        heard, dry = np.vstack([jingle, heard]), np.vstack([0 * jingle, dry])
        spans = [slice(span.start + len(jingle), span.stop + len(jingle)) for span in spans]
    return dry.sum(axis=1), spans, heard


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_nobody_is_lost(kind, seed):
    words, turns, heard = recording(kind, seed)
    enhanced, warnings = enhance(heard, method="smif")  # A network may take a buzz for noise.
    assert_nobody_is_lost(words, turns, heard, enhanced)
    for turn in turns:
        assert level_db(enhanced[turn]) == pytest.approx(level_db(words[turn]), abs=3)
    assert not [warning for warning in warnings if "mics" in warning.message]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_no_real_talker_is_lost(audio, kind, seed):
    words, turns, heard = recording(kind, seed, audio)
    assert_nobody_is_lost(words, turns, heard, enhance(heard)[0])


@pytest.mark.parametrize("layout", ["auto", "separate"])
@pytest.mark.parametrize("method", [each for each in METHODS if each != "studio"])
def test_every_method_keeps_both_parties_in_any_pieces(method, layout):
    words, turns, heard = recording("call with hiss", 0)
    heard, options = (
        heard[: turns[1].stop],
        {"method": method, "layout": layout, "wpe_iterations": 1},
    )
    stream = dereverb.Stream(RATE, heard.shape[1], on_warning=lambda _: None, **options)
    pieces = np.concatenate([*map(stream.process, np.array_split(heard, 77)), stream.flush()])
    assert np.array_equal(pieces, enhance(heard, **options)[0])
    assert stream.layout == "separate"
    assert ("separate_channels" in codes(stream.warnings)) == (layout == "auto")
    for turn in turns[:2]:
        assert level_db(pieces[turn]) > level_db(words[turn]) - 10


@pytest.mark.parametrize("layout", ["auto", "separate"])
def test_studio_keeps_both_parties(layout):
    words, turns, heard = recording("call with hiss", 0)
    enhanced, _ = enhance(heard[: turns[1].stop], method="studio", layout=layout)
    for turn in turns[:2]:
        assert level_db(enhanced[turn]) > level_db(words[turn]) - 10


def test_two_parties_at_once_are_both_kept():
    voices = np.column_stack([scene(6.0, 1, seed=seed)[1] for seed in (1, 2)]) * [1, 0.4]
    enhanced, _ = enhance(voices, method="none")
    for voice in voices.T:
        assert enhanced @ voice / (voice @ voice) > 0.9


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("mics", [2, 3, 8])
def test_an_array_is_not_touched_by_the_guessing(mics, seed):
    heard = room(5.0, mics, seed=seed) * 10 ** np.random.default_rng(seed).uniform(-0.1, 0.1, mics)
    assert np.array_equal(
        dereverb.enhance(heard, RATE), dereverb.enhance(heard, RATE, layout="array")
    )


@pytest.mark.parametrize("mics", [None, "0,1", "2,6", "1,3,5"])
@pytest.mark.parametrize("name", ["meeting-room-8ch.wav", "moving-talker-8ch.flac"])
def test_nor_is_a_real_one(audio, name, mics):
    heard, _ = soundfile.read(audio / "recordings" / name)
    auto, array = (
        dereverb.enhance(heard, RATE, mics=mics, layout=each) for each in ("auto", "array")
    )
    assert np.array_equal(auto, array)


def test_declared_surround_keeps_the_dialogue_over_the_music():
    words, turns, heard = recording("surround", 0)
    heard[:, [0, 1, 3]] += np.random.default_rng(0).normal(0, 0.03, (len(heard), 3))
    stream = dereverb.Stream(RATE, 6, layout="surround")
    assert stream.mics == (2, 0, 1, 4, 5)
    enhanced = np.concatenate([stream.process(heard), stream.flush()])
    assert_nobody_is_lost(words, turns, heard, enhanced)


def buzz(size):
    return 0.3 * (np.arange(size) * 50 / RATE % 1 - 0.5)


@pytest.mark.parametrize(
    "fault", [buzz, lambda size: np.random.default_rng(0).normal(0, 1e-3, size)]
)
@pytest.mark.parametrize("bad", [0, 1])
def test_a_channel_that_buzzes_or_is_unplugged_gives_way(bad, fault):
    heard, words = scene(9.0, 2)
    heard = heard.copy()
    heard[:, bad] = heard[:, bad] * (fault is buzz) + fault(len(heard))
    enhanced, warnings = enhance(heard, method="smif")
    assert codes(warnings) == ["noisy_channel"]
    thirds = [slice(n * RATE, (n + 3) * RATE) for n in (0, 3, 6)]
    assert_nobody_is_lost(words, thirds, heard, enhanced)


@pytest.mark.parametrize("bad", [[0], [2, 3]])
@pytest.mark.parametrize("method", ["smif", "smif-beam", "wpe"])
def test_bursts_stay_out_of_the_output_and_the_state(method, bad):
    (clean, direct), random = scene(6.0), np.random.default_rng(0)
    heard = clean.copy()
    for start in range(RATE // 2, 5 * RATE, 11_111):
        size = random.integers(30, 900)
        heard[start : start + size, bad] = random.uniform(-0.9, 0.9, (size, len(bad)))
    (enhanced, warnings), (expected, _) = (enhance(each, method=method) for each in (heard, clean))
    assert codes(warnings) == ["corrupt_samples"] * len(bad)
    assert np.abs(enhanced).max() < 1.5 * np.abs(expected).max()
    assert stoi(direct, enhanced, RATE) > stoi(direct, expected, RATE) - 0.07


def test_chosen_channels_that_are_all_silent_are_told():
    _, (warning,) = enhance(np.pad(room(1.0, 2), ((0, 0), (0, 4))), mics="2,3,4,5")
    assert warning.code == "silent_microphones"
    assert "channels 0,1 have sound" in warning.message


@pytest.mark.parametrize(
    "options", [{"method": "smif-beam"}, {"method": "smif-net"}, {"rehearse": True}]
)
def test_a_command_that_starts_at_once_does_not_fade_in(options):
    heard = room(4.0)[RATE // 2 + np.argmax(np.abs(room(4.0)[RATE // 2 :, 0]) > 0.03) :][:22_000]
    enhanced = dereverb.enhance(heard, RATE, **options)
    first, rest = (
        level_db(enhanced[s]) - level_db(heard[s, 0]) for s in (slice(3200), slice(3200, None))
    )
    assert first > rest - 3


TURNS = [
    slice(round(a * RATE), round(b * RATE))
    for a, b in [(0.2, 3.2), (3.6, 6.1), (6.5, 9), (9.4, 10.2), (10.6, 13.1)]
]


@pytest.mark.parametrize("name", ["call.flac", "call-hiss.flac", "podcast.flac", "surround.mp4"])
def test_reported_conversations(audio, tmp_path, name):
    report = dereverb.enhance_file(audio / "found" / name, tmp_path / "out.wav", on_warning=print)
    assert report.layout == ("surround" if "surround" in name else "separate")
    words = soundfile.read(audio / "found/words/two-parties.flac")[0]
    assert_nobody_is_lost(words, TURNS, words[:, None], soundfile.read(tmp_path / "out.wav")[0])


@pytest.mark.parametrize(
    ("names", "code"),
    [
        ("buzz-left", "noisy_channel"),
        ("input-2-only", "noisy_channel"),
        ("bursts", "corrupt_samples"),
        ("drift-a drift-b", "clock_drift"),
    ],
)
def test_reported_bad_channels(audio, tmp_path, names, code):
    paths = [audio / f"found/{name}.flac" for name in names.split()]
    assert code in codes(
        dereverb.enhance_file(paths, tmp_path / "out.wav", on_warning=print).warnings
    )
    heard = np.column_stack([soundfile.read(path)[0] for path in paths])
    words = soundfile.read(audio / "found/words/one-room.flac")[0]
    turns = [slice(round(1.2 * RATE), 5 * RATE), slice(5 * RATE, 10 * RATE)]
    assert_nobody_is_lost(words, turns, heard, soundfile.read(tmp_path / "out.wav")[0])
