"""What somebody gets who sets no option, by every route."""

import json
import subprocess

import av
import numpy as np
import pytest
import soundfile
import soxr
from pystoi import stoi
from scipy.signal import fftconvolve

import dereverb
from tests.support.audio.media import media, pictures
from tests.support.audio.sounds import (
    RATE,
    agreement_db,
    codes,
    enhance,
    files_in,
    level_db,
    lufs,
    read_bytes,
    sample_speech,
    streamed,
    to_int16,
    wav_bytes,
)
from tests.support.jobs import finished, result, submit
from tests.support.server import DEREVERB, Server, run, wait_until

MONO = sample_speech()[: 4 * RATE, 0]


def enhanced_file(source, output, **options):
    return dereverb.enhance_file(source, output, on_warning=lambda _: None, **options)


def two_party_call():
    call = np.zeros((8 * RATE, 2), np.float32)
    call[: 4 * RATE, 0] = MONO
    call[4 * RATE :, 1] = sample_speech()[2 * RATE : 6 * RATE, 1]
    return call + np.random.default_rng(0).normal(0, 1e-4, call.shape).astype(np.float32)


def test_one_channel_gets_studio_in_a_file_by_every_route(server, tmp_path):
    samples = to_int16(MONO)
    expected, warnings = enhance(samples, method="studio", bypass="auto")
    assert warnings == []
    assert np.array_equal(enhance(samples)[0], expected)
    reply = server.upload(data := wav_bytes(samples))
    assert reply.headers["x-dereverb-method"] == "studio"
    assert np.array_equal(read_bytes(reply.content, "int16"), to_int16(expected))
    job = submit(server, data, {})
    assert finished(server, job)["report"]["method"] == "studio"
    assert result(server, job).content == reply.content
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.wav").write_bytes(data)
    run("process", tmp_path / "in/a.wav", tmp_path / "a.wav")
    run("batch", tmp_path / "in", tmp_path / "all")
    for name in "a.wav", "all/a.wav":
        assert (tmp_path / name).read_bytes() == reply.content


def test_one_channel_gets_smif_net_live_with_its_true_latency(server):
    samples = to_int16(MONO)
    expected = to_int16(streamed(samples, method="smif-net")).tobytes()
    replies = server.stream(map(bytes, np.array_split(samples, 200)), channels=1)
    assert replies.audio == expected
    assert replies.kinds == ["Ready", "Metadata"]
    assert replies.events[0]["method"] == "smif-net"
    stream = dereverb.Stream(RATE, 1)
    held = np.cumsum([1 - len(stream.process(samples[n : n + 1])) for n in range(2000)]).max()
    assert replies.events[0]["latency_ms"] == pytest.approx(1000 * held / RATE, abs=0.1)


def test_a_raw_pipe_is_a_stream_and_is_answered_as_it_arrives():
    samples = to_int16(MONO)
    command = DEREVERB, "process", "-", "-", "--sample-rate", str(RATE), "--channels", "1"
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(samples[:RATE].tobytes())
        process.stdin.flush()
        early = process.stdout.read(RATE)
        process.stdin.close()
        assert early + process.stdout.read() == to_int16(streamed(samples[:RATE])).tobytes()


@pytest.mark.parametrize("channels", [2, 4])
def test_channels_that_are_the_same_are_enhanced_as_one(channels):
    same = np.tile(MONO[:, None], channels)
    assert np.array_equal(enhance(MONO)[0], enhance(same)[0])
    stream = dereverb.Stream(RATE, channels, on_warning=lambda _: None)
    stream.process(same)
    assert stream.method == "smif-net"


def test_a_call_gets_a_network_for_each_party_from_its_first_word(tmp_path):
    call = two_party_call()
    assert np.array_equal(enhance(call)[0], enhance(call, method="studio", layout="separate")[0])
    soundfile.write(tmp_path / "in.wav", call, RATE)
    assert enhanced_file(tmp_path / "in.wav", tmp_path / "out.wav").method == "studio"
    assert enhanced_file(tmp_path / "in.wav", tmp_path / "out.wav", method="smif").method == "wpe"


def test_a_stream_that_turns_out_to_be_a_call_is_charged_for_its_networks():
    def load_of(sound, **query):
        with server.connect(channels=2, **query) as socket:
            socket.recv()
            at_first = server.metric("load")
            socket.send(to_int16(sound).tobytes())
            if not query:
                wait_until(lambda: server.metric("load") > at_first)
            held = server.metric("load")
        wait_until(lambda: server.metric("load") == 0)
        return held

    with Server(workers=1, max_load=100) as server:
        assert load_of(two_party_call()) == load_of(np.zeros((320, 2)), layout="separate")


@pytest.fixture(scope="module")
def far_and_near(audio):
    """A talker across a room, and one at a close microphone, at the same level."""
    first, second = (soundfile.read(each)[0] for each in files_in(audio, "speech/*.flac")[1:4:2])
    response = soundfile.read(audio / "rooms/RIR_SimRoom2_far_AnglB.wav")[0][:, 0]
    far = fftconvolve(first, response[np.abs(response).argmax() - 30 :])
    return [np.resize(each, 8 * RATE) * 0.03 / each.std() for each in (far, second)]


def test_a_far_talker_comes_back_as_loud(far_and_near):
    far, _ = far_and_near
    assert lufs(enhance(far)[0]) == pytest.approx(lufs(far), abs=1)


def test_a_far_talker_keeps_their_level_beside_a_near_one(far_and_near):
    turns = np.pad(np.reshape(far_and_near, (2, 2, -1)), ((0, 0), (0, 0), (0, RATE // 3)))
    heard = turns.transpose(1, 0, 2)
    enhanced = enhance(heard.ravel())[0].reshape(heard.shape)
    for talker in range(2):
        assert lufs(enhanced[:, talker].ravel()) == pytest.approx(
            lufs(heard[:, talker].ravel()), abs=1.5
        )


def between_speech(audio, sound):
    """Returns speech, the sound at its level, and speech; and where the sound is."""
    talk = [soundfile.read(each)[0] for each in files_in(audio, "speech/*.flac")[:2]]
    first, second = (np.pad(each[: 4 * RATE] * 0.03 / each.std(), RATE // 4) for each in talk)
    place = slice(len(first), len(first) + len(sound))
    return np.concatenate([first, sound * 0.03 / sound.std(), second]), place


def decoded(path):
    with av.open(path) as container:
        converter = av.AudioResampler("flt", "mono", RATE)
        frames = (each for frame in container.decode(audio=0) for each in converter.resample(frame))
        return np.concatenate([frame.to_ndarray()[0] for frame in frames])


def fanfare(seconds):
    """Chords on a brassy instrument."""
    time = np.arange(RATE // 2) / RATE
    chords = [(262, 330, 392), (294, 370, 440), (330, 392, 494), (262, 330, 523)]
    bars = [
        sum(np.sin(2 * np.pi * k * hz * time) / k for hz in chord for k in range(1, 7))
        for chord in chords
    ]
    return np.resize(np.array(bars) * np.exp(-2 * time), round(seconds * RATE))


@pytest.mark.parametrize("method", [None, "smif-net"])
@pytest.mark.parametrize("seconds", [2, 6])
def test_a_jingle_or_a_sting_is_kept_as_it_is(method, seconds):
    speech = np.pad(MONO, RATE // 2)
    heard = np.float32(np.concatenate([speech, fanfare(seconds) * 0.02, speech]))
    jingle = slice(len(speech) + RATE // 10, -len(speech) - RATE // 10)
    enhanced, warnings = enhance(heard, method=method)
    assert np.array_equal(enhanced[jingle], heard[jingle])
    assert warnings == []
    assert agreement_db(heard[: len(speech)], enhanced[: len(speech)]) < 15
    assert agreement_db(heard[jingle], enhance(heard, method=method, bypass="none")[0][jingle]) < 15


@pytest.mark.parametrize("name", ["chainsaw", "helicopter", "rain", "sea-waves"])
def test_loud_noise_is_removed_and_listed(audio, tmp_path, name):
    heard, place = between_speech(audio, decoded(files_in(audio, f"noise/{name}*")[0]))
    soundfile.write(tmp_path / "in.wav", heard, RATE)
    report = enhanced_file(tmp_path / "in.wav", tmp_path / "out.wav")
    assert level_db(soundfile.read(tmp_path / "out.wav")[0][place]) < level_db(heard[place]) - 15
    assert report.bypassed == ()
    assert np.allclose(report.removed, [(place.start / RATE, place.stop / RATE)], atol=0.6)
    assert report.warnings == ()


def test_a_stereo_jingle_before_mono_speech_is_kept_and_the_speech_gets_studio(tmp_path):
    jingle = np.column_stack([fanfare(4), np.roll(fanfare(4), 9)]) * 0.02
    heard = np.vstack(
        [jingle, np.tile(np.pad(sample_speech()[:, :1], ((RATE // 2, 0), (0, 0))), 2)]
    )
    soundfile.write(tmp_path / "in.wav", heard, RATE, "FLOAT")
    report = enhanced_file(tmp_path / "in.wav", tmp_path / "out.wav")
    assert report.method == "studio"
    assert np.allclose(report.bypassed, [(0, 4)], atol=0.2)


def loud(channels):
    """Speech as a broadcaster's limiter leaves it: near full scale, and nowhere clipped."""
    speech = sample_speech()[: 4 * RATE, :channels]
    return np.float32(0.98 * np.tanh(3 * speech / np.abs(speech).max()) / np.tanh(3))


@pytest.mark.parametrize(
    ("channels", "options"),
    [(1, {}), (1, {"method": "wpe"}), (2, {"layout": "separate"}), (4, {"output_rate": 8000})],
)
def test_a_loud_input_is_not_clipped_live_or_in_a_file(server, channels, options):
    samples = to_int16(loud(channels))
    replies = server.stream(map(bytes, np.array_split(samples, 50)), channels=channels, **options)
    assert "Warning" not in replies.kinds
    assert replies.audio == to_int16(streamed(samples, **options)).tobytes()
    uploaded = read_bytes(server.upload(wav_bytes(samples), **options).content)
    for output in np.frombuffer(replies.audio, "<i2") / 32768, uploaded:
        assert 0.3 < np.abs(output).max() < 0.995


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3", "m4a", "opus"])
@pytest.mark.parametrize("scale", [1, 3])
def test_nor_in_any_format(tmp_path, suffix, scale):
    samples = soxr.resample(loud(1), RATE, 48_000)
    soundfile.write(
        tmp_path / "in.wav", samples * (0.98 * scale / np.abs(samples).max()), 48_000, "FLOAT"
    )
    output = tmp_path / f"out.{suffix}"
    report = enhanced_file(tmp_path / "in.wav", output, output_encoding="linear16")
    assert report.warnings == ()
    with av.open(output) as container:
        converter = av.AudioResampler("flt")
        frames = [each for frame in container.decode(audio=0) for each in converter.resample(frame)]
    assert 0.5 < max(np.abs(frame.to_ndarray()).max() for frame in frames) < 0.995


def test_floats_that_pass_full_scale_stay_as_loud():
    assert np.abs(streamed(MONO * 100)).max() > 3
    assert agreement_db(100 * enhance(MONO)[0], enhance(MONO * 100)[0]) > 40


def film(path, languages, layout="stereo"):
    """Each language has its own words, in a room."""
    tracks = [
        [(0, sample_speech()[n * RATE : (n + 3) * RATE, :2] * [1, 0.5])]
        for n in range(len(languages))
    ]
    kind = "matroska" if path.suffix == ".mkv" else "mp4"
    codec = "flac" if path.suffix == ".mkv" else "aac"
    path.write_bytes(media(kind, codec, tracks, RATE, "libx264", languages, layout))
    return path


def sound_tracks(path):
    """Each one's language and number of channels."""
    with av.open(path) as container:
        return [(each.language, each.layout.nb_channels) for each in container.streams.audio]


@pytest.mark.parametrize("suffix", ["mkv", "mp4"])
def test_a_video_keeps_its_channels_and_each_language_is_enhanced(tmp_path, suffix):
    source = film(tmp_path / f"in.{suffix}", ["eng", "deu"])
    report = enhanced_file(source, output := tmp_path / f"out.{suffix}")
    assert sound_tracks(output) == [("eng", 2), ("deu", 2)]
    assert pictures(output) == pictures(source)
    assert report.warnings == ()
    for track in 0, 1:
        options = {"track": track, "keep_channels": True}
        enhanced_file(source, tmp_path / "alone.wav", **options)
        enhanced_file(output, tmp_path / "written.wav", method="none", layout="separate", **options)
        alone, written = (soundfile.read(tmp_path / n)[0] for n in ("alone.wav", "written.wav"))
        assert len(alone) == len(written)
        assert stoi(alone[:, 0], written[:, 0], RATE) > 0.99


@pytest.mark.parametrize(
    ("languages", "options", "expected"),
    [
        (["eng", "deu"], {"keep_channels": False}, [("eng", 1), ("deu", 1)]),
        (["eng", "deu"], {"track": 1}, [("deu", 2)]),
        (["eng"], {"mics": 1}, [("eng", 1)]),
        (["eng", "eng", "deu"], {}, [("eng", 1), ("deu", 2)]),
    ],
)
def test_what_the_user_says_about_a_videos_sound_holds(tmp_path, languages, options, expected):
    enhanced_file(film(tmp_path / "in.mkv", languages), tmp_path / "out.mkv", **options)
    assert sound_tracks(tmp_path / "out.mkv") == expected


def test_a_video_by_the_other_routes(server, tmp_path):
    source = film(tmp_path / "in.mkv", ["eng", "deu"])
    (tmp_path / "same.mkv").write_bytes(server.upload(source.read_bytes(), format="same").content)
    assert sound_tracks(tmp_path / "same.mkv") == [("eng", 2), ("deu", 2)]
    plain = server.upload(source.read_bytes())
    assert read_bytes(plain.content).ndim == 1
    assert json.loads(plain.headers["x-dereverb-warnings"])[0]["code"] == "tracks_left_out"
    run("process", source, tmp_path / "mono.mkv", "--no-keep-channels")
    assert sound_tracks(tmp_path / "mono.mkv") == [("eng", 1), ("deu", 1)]


def test_a_videos_channels_that_the_format_cannot_hold_become_mono(tmp_path):
    source = tmp_path / "in.mkv"
    source.write_bytes(
        media("matroska", "pcm_s16le", [[(0, sample_speech())]], RATE, "libx264", layout="4c")
    )
    assert codes(enhanced_file(source, tmp_path / "out.mp4").warnings) == []
    assert sound_tracks(tmp_path / "out.mp4")[0][1] == 1


def test_a_container_is_opened_once_to_probe_once_for_its_sound_and_once_for_its_picture(
    monkeypatch, tmp_path
):
    source = film(tmp_path / "in.mkv", ["eng"])
    modes = []
    real_open = av.open
    monkeypatch.setattr(
        av, "open", lambda *given, **more: modes.append(given[1]) or real_open(*given, **more)
    )
    enhanced_file(source, tmp_path / "out.mkv")
    assert modes.count("r") == 3
    enhanced_file(source, tmp_path / "out.wav")
    assert modes.count("r") == 3 + 2
