import asyncio
import contextlib
import itertools
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

import dereverb
import dereverb_client
from dereverb_client import AsyncClient, Client, RequestError
from dereverb_client.live.replay import Pcm, Replay
from tests.support.audio.opus import encoded
from tests.support.audio.sounds import (
    RATE,
    agreement_db,
    codes,
    level_db,
    room,
    sample_speech,
    to_int16,
)
from tests.support.jobs import LONG, NO_JOBS
from tests.support.recogniser import recogniser
from tests.support.server import Server, free_port, wait_until

SAMPLES = to_int16(room())


def expected(samples=SAMPLES, **options):
    return to_int16(dereverb.enhance(samples, RATE, **options))


def collect(outputs):
    return np.frombuffer(b"".join(outputs), "<i2")


def test_it_is_light():
    code = "import sys, dereverb_client.cli; print({'numpy', 'dereverb'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
    assert all(hasattr(dereverb_client, name) for name in dereverb_client.__all__)


def test_sync_and_async_streams(server):
    async def device():
        for block in np.split(SAMPLES, 100):
            yield block

    async def listen():
        return [pcm async for pcm in AsyncClient(server.url).stream(device(), RATE, 4, mics=[2, 1])]

    assert np.array_equal(collect(asyncio.run(listen())), expected(mics="2,1"))
    pieces = np.array_split(np.frombuffer(SAMPLES.tobytes(), np.uint8), 77)
    assert np.array_equal(collect(Client(server.url).stream(pieces, RATE, 4)), expected())


def test_a_long_file_does_not_deadlock(server):
    long = np.tile(SAMPLES[:, :2], (200, 1))
    outputs = Client(server.url).stream(long, RATE, 2, output_encoding="float32")
    assert sum(map(len, outputs)) == 4 * len(long)


def test_sync_and_async_uploads(server, tmp_path):
    names = [tmp_path / f"{m}.wav" for m in range(4)]
    for name, channel in zip(names, SAMPLES.T, strict=True):
        soundfile.write(name, channel, RATE)
    result = asyncio.run(AsyncClient(server.url).enhance_file(names, tmp_path / "out.flac"))
    assert result.method == "smif"
    assert result.warnings == ()
    assert np.array_equal(soundfile.read(tmp_path / "out.flac", dtype="int16")[0], expected())
    assert Client(server.url).enhance_file(names[0], tmp_path / "out.wav").method == "studio"
    with pytest.warns(dereverb_client.ServerWarning, match="clip"):
        Client(server.url).enhance_file(names, tmp_path / "out.wav", gain_db=60)
    with pytest.raises(dereverb_client.RequestError, match="also an input"):
        Client(server.url).enhance_file(names, names[3])
    with pytest.raises(dereverb_client.RequestError, match="Did you mean"):
        Client(server.url).enhance_file(names, tmp_path / "never.wav", mic=1)
    assert len(list(tmp_path.iterdir())) == 6


@pytest.mark.parametrize(
    ("blocks", "options", "code"),
    [
        (SAMPLES, {"method": "magic"}, "invalid_option"),
        (SAMPLES / 32768, {}, "invalid_samples"),
        (SAMPLES.T, {}, "invalid_samples"),
        (b"RIFF\0\0\0\0WAVE", {}, "format_mismatch"),
    ],
)
def test_errors_are_typed(server, blocks, options, code):
    with pytest.raises(dereverb_client.RequestError) as error:
        list(Client(server.url).stream(blocks, RATE, 4, **options))
    assert error.value.code == code


def test_a_source_that_fails_is_answered_first(server):
    def failing():
        yield SAMPLES
        raise OSError("unplugged")

    outputs = []
    with pytest.raises(OSError, match="unplugged"):
        outputs.extend(Client(server.url).stream(failing(), RATE, 4))
    assert np.array_equal(collect(outputs), expected())


def test_leaving_early_closes_the_stream(server):
    with contextlib.closing(
        Client(server.url).stream(itertools.repeat(SAMPLES), RATE, 4)
    ) as outputs:
        next(outputs)
    wait_until(lambda: not server.metric("streams"))
    wait_until(lambda: not any("dereverb" in thread.name for thread in threading.enumerate()))


def test_without_a_server_the_buffer_is_bounded_and_it_gives_up():
    taken = itertools.count()
    endless = (SAMPLES[:RATE] for _ in taken)
    client = Client(f"http://127.0.0.1:{free_port()}", retry_seconds=1, buffer_seconds=3)
    with pytest.raises(dereverb_client.UnavailableError, match="Is it running"):
        list(client.stream(endless, RATE, 4))
    assert 3 < next(taken) < 12


def test_keys_and_a_full_server():
    with Server(api_keys="secret", max_streams=1) as server:
        with pytest.raises(dereverb_client.AuthenticationError):
            list(Client(server.url, "wrong").stream(SAMPLES, RATE, 4))
        with server.connect({"subprotocols": ["token", "secret"]}) as occupant:
            (leaving := threading.Timer(1, occupant.close)).start()
            outputs = collect(Client(server.url, "secret").stream(SAMPLES, RATE, 4))
            leaving.join()
        assert np.array_equal(outputs, expected())
        assert server.metric("refusals_total", code="server_busy") > 0


@pytest.mark.parametrize(
    ("ending", "options"),
    [("kill", {}), ("stop", {}), ("kill", {"method": "smif-beam", "output_rate": 22050})],
)
def test_a_restart_in_mid_stream_leaves_no_gap(ending, options):
    samples, warnings = to_int16(room(14.0) * [1, 1, 1, 0]), []
    with Server() as server:

        def device():
            for n, block in enumerate(np.split(samples, 700)):
                if n == 400:
                    wait_until(lambda: server.metric("audio_seconds_total", route="stream") > 7)
                    getattr(server, ending)()
                    restart.start()
                time.sleep(0.001)
                yield block

        restart = threading.Thread(target=server.start)
        client = Client(server.url, on_warning=warnings.append)
        heard = collect(client.stream(device(), RATE, 4, **options))
        restart.join()
        assert server.log.count("listening") == 2
    unbroken = expected(samples, on_warning=lambda _: None, **options)
    assert codes(warnings) == ["dead_channel"]
    for ours, theirs in zip(np.split(heard, 28), np.split(unbroken, 28), strict=True):
        assert level_db(ours) == pytest.approx(level_db(theirs), abs=1)
    assert agreement_db(unbroken.astype(float), heard) > 15


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40), st.booleans()), max_size=60))
def test_replay_answers_each_sample_once_and_in_order(steps):
    """Against a server that echoes every other sample."""
    replay, given_out, unanswered = Replay(Pcm(4, 1), Pcm(2, 1), 1, 4), b"", b""
    audio = np.arange(2000, dtype="<i2")
    replay.append(memoryview(audio.tobytes()))
    for sent, answered, drop in [*steps, (4000, 4000, False)]:
        unanswered += replay.take_unsent(sent)
        size = min(answered, len(unanswered)) // 4 * 4
        output = np.frombuffer(unanswered[:size], "<i2")[::2].tobytes()
        given_out += output[len(output) - replay.answer(len(output)) :]
        unanswered = unanswered[size:]
        if drop:
            replay.rewind()
            unanswered = b""
    assert given_out == audio[::2].tobytes()


def test_a_long_file_goes_in_one_request_to_a_server_without_jobs(tmp_path):
    (tmp_path / "in.wav").write_bytes(LONG)
    with Server(workers=1, **NO_JOBS) as server:
        result = Client(server.url).enhance_file(
            tmp_path / "in.wav", tmp_path / "out.wav", method="none", bypass=[(0, 1.5), (3, None)]
        )
    assert result.method == "none"
    assert (tmp_path / "out.wav").stat().st_size > len(LONG) // 3


def test_a_job_is_deleted_when_it_fails_or_is_cancelled(server, tmp_path):
    def cancel(_):
        raise InterruptedError

    paths, before = (tmp_path / "in.wav", tmp_path / "out.wav"), set(server.jobs_dir.glob("jobs/*"))
    paths[0].write_bytes(LONG)
    with pytest.raises(InterruptedError):
        Client(server.url).enhance_file(*paths, on_progress=cancel)
    with pytest.raises(RequestError, match="channel 7"):
        Client(server.url).enhance_file(*paths, mics=[0, 7])
    assert set(server.jobs_dir.glob("jobs/*")) <= before
    assert list(tmp_path.iterdir()) == [paths[0]]


@pytest.mark.parametrize("channels", [1, 4])
def test_it_can_send_opus_and_still_gives_a_sample_for_each(server, channels):
    sound = to_int16(sample_speech()[: 3 * RATE + 7, :channels])
    blocks = np.array_split(sound, 50)
    heard = collect(Client(server.url).stream(blocks, RATE, channels, method="none", opus_kbps=48))
    assert agreement_db(sound[:, 0].astype(float), heard) > 9


def test_opus_that_is_already_encoded_passes_packet_by_packet(server):
    _, packets = encoded(sample_speech()[:RATE, :1])
    heard = collect(Client(server.url).stream(packets, RATE, 1, "opus", method="none"))
    assert len(heard) == 320 * len(packets)


def test_controls_change_a_running_stream_and_outlast_a_restart():
    controls, has_changed, tone = (
        dereverb_client.Controls(),
        threading.Event(),
        np.full(RATE, 8000, "<i2"),
    )

    def source():
        yield tone
        has_changed.wait(200)
        yield tone
        server.kill()
        server.start()
        yield tone

    with Server(workers=1) as server:
        outputs = Client(server.url).stream(source(), RATE, 1, method="none", controls=controls)
        first = next(outputs)
        controls.configure(gain_db=-20)
        has_changed.set()
        heard = collect([first, *outputs])
    assert heard[[100, 3 * RATE // 2, 5 * RATE // 2]].tolist() == [8000, 800, 800]


def test_transcripts_go_on_through_a_restart_with_none_lost_or_repeated():
    phrase = np.pad(to_int16(sample_speech()[: 2 * RATE, 0]), (0, RATE))
    has_answered = threading.Event()

    def source():
        yield phrase
        has_answered.wait(200)
        yield phrase[:RATE]
        server.kill()
        server.start()
        yield from (phrase[RATE:], phrase)

    with (
        recogniser(lambda _: (200, {"text": "Word."})) as url,
        Server(asr_url=url, workers=1) as server,
    ):
        heard = []
        for transcript in Client(server.url).listen(source(), RATE, 1, keyterm=["a", "b"]):
            heard.append(transcript)
            has_answered.set()
    assert [each.text for each in heard] == ["Word."] * 3
    assert [each.end for each in heard] == pytest.approx([2.4, 5.4, 8.4], abs=0.35)


def test_a_channel_that_dies_twice_is_warned_of_twice(server):
    sound, warnings = to_int16(room(12.0)), []
    sound[2 * RATE : 4 * RATE, 2] = sound[9 * RATE :, 2] = 0
    collect(Client(server.url, on_warning=warnings.append).stream(sound, RATE, 4))
    assert codes(warnings) == ["dead_channel", "channel_recovered", "dead_channel"]


def test_a_finished_job_is_kept_when_its_result_cannot_be_written(server, tmp_path):
    (tmp_path / "in.wav").write_bytes(LONG)
    with pytest.raises(OSError, match="No space") as failure:
        Client(server.url).enhance_file(
            tmp_path / "in.wav", "/dev/full", method="none", as_job=True
        )
    route = failure.value.__notes__[0].split()[-1]
    assert len(server.request("GET", route).content) > len(LONG) // 3


def test_no_wav_is_written_under_another_formats_name(server, tmp_path):
    (tmp_path / "in.wav").write_bytes(LONG)
    with pytest.raises(RequestError, match=r"Cannot write \.ogg"):
        Client(server.url).enhance_file(tmp_path / "in.wav", tmp_path / "out.ogg")


def test_a_name_for_each_talker_is_refused_and_not_taken_literally(server, tmp_path):
    (tmp_path / "in.wav").write_bytes(LONG)
    with pytest.raises(RequestError, match="a channel for each talker"):
        Client(server.url).enhance_file(
            tmp_path / "in.wav", tmp_path / "{speaker}.wav", voices="each"
        )
