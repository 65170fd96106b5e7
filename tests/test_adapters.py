"""Through the frameworks' own pipelines, tracks and frames."""

import asyncio
import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

import dereverb
from dereverb.engine import frame_filter
from dereverb.options import FOR_RECOGNITION
from tests.support.audio.sounds import RATE, ROOT, agreement_db, room, to_int16

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from livekit import rtc
    from pipecat.frames import frames
    from pipecat.pipeline.worker import PipelineParams
    from pipecat.tests.utils import SleepFrame, run_test
    from pipecat.transports.base_input import BaseInputTransport
    from pipecat.transports.base_transport import TransportParams

    from dereverb import pipecat
    from dereverb.livekit import Dereverb

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def expected(samples, rate=RATE, **options):
    enhanced = to_int16(dereverb.enhance(samples, rate, **(options or FOR_RECOGNITION)))
    return np.pad(enhanced, (round(0.048 * rate), 0))[: len(samples)]


class Caller(BaseInputTransport):
    """A transport whose audio is the frames that it is sent, taken strictly in turn."""

    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)

    async def process_frame(self, frame, direction):
        if isinstance(frame, frames.OutputAudioRawFrame):
            await self.push_audio_frame(
                frames.InputAudioRawFrame(frame.audio, frame.sample_rate, frame.num_channels)
            )
            await self._audio_in_queue.join()
        else:
            await super().process_frame(frame, direction)


def through_pipecat(audio_filter, items, rate=RATE, channels=1, raw=False):
    sent = [
        frames.OutputAudioRawFrame(each.tobytes(), rate, channels)
        if isinstance(each, np.ndarray)
        else each
        for each in items
    ]

    async def run():
        await audio_filter.wait_until_ready()
        params = TransportParams(
            audio_in_enabled=True, audio_in_channels=channels, audio_in_filter=audio_filter
        )
        return await run_test(
            Caller(params),
            frames_to_send=[*sent, SleepFrame(0.1)],
            pipeline_params=PipelineParams(audio_in_sample_rate=rate),
            start_timeout=60,
        )

    heard = [each for each in asyncio.run(run())[0] if isinstance(each, frames.InputAudioRawFrame)]
    if raw:
        return [each.audio for each in heard]
    return [np.frombuffer(each.audio, "<i2").reshape(-1, channels) for each in heard]


@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (RATE, 1), (48_000, 2)])
def test_pipecat_gets_each_frame_back_at_its_size(rate, channels):
    samples = to_int16(room(1.0, channels, rate))
    blocks = np.split(samples, [1, 160, 999, 1319, rate // 2])
    heard = through_pipecat(pipecat.DereverbFilter(channels=channels), blocks, rate, channels)
    assert [each.shape for each in heard] == [each.shape for each in blocks]
    for channel in np.concatenate(heard).T:
        assert np.array_equal(channel, expected(samples, rate))


def test_pipecat_can_disable_it_and_change_it_without_a_slip():
    a, b, c = np.split(samples := to_int16(room(3.0, 1)), 3)
    off, on = frames.FilterEnableFrame(False), frames.FilterEnableFrame(True)
    louder = frames.FilterUpdateSettingsFrame({"method": "none", "gain_db": 6.0206})
    heard = np.concatenate(through_pipecat(pipecat.DereverbFilter(), [a, off, b, on, louder, c]))[
        768:
    ]
    assert np.array_equal(heard[:RATE, 0], to_int16(dereverb.enhance(a, RATE, **FOR_RECOGNITION)))
    assert np.array_equal(heard[RATE : 2 * RATE], b)
    assert np.abs(heard[2 * RATE :] - 2 * samples[2 * RATE : -768]).max() <= 1


def test_pipecat_frames_may_end_within_a_sample():
    samples = to_int16(room(1.0, 1))
    blocks = np.split(samples.ravel().view(np.uint8), [1, 322, 323, 4001, 9000])
    heard = through_pipecat(pipecat.DereverbFilter(), blocks, raw=True)
    assert list(map(len, heard)) == list(map(len, blocks))
    assert b"".join(heard) == expected(samples).tobytes()


def test_settings_that_do_not_fit_leave_pipecat_hearing(caplog):
    samples, unfit = to_int16(room(1.0, 1)), frames.FilterUpdateSettingsFrame({"method": "smif"})
    heard = through_pipecat(pipecat.DereverbFilter(), [unfit, samples])
    assert np.array_equal(heard[0][:, 0], expected(samples))
    assert "The settings are unchanged" in caplog.text


def test_options_are_checked_against_the_real_number_of_channels():
    samples, options = to_int16(room(1.0, 1)), {"method": "wpe", "wpe_taps": 24}
    assert through_pipecat(pipecat.DereverbFilter(**options), [samples])[0].any()
    assert any(Dereverb(**options)._process(frame_of(samples)).data)
    with pytest.raises(dereverb.OptionError, match="microphones"):
        pipecat.DereverbFilter(method="smif")


def test_with_no_kernels_yet_both_pass_sound_at_once_and_enhance_it_later(tmp_path):
    env = os.environ | {"DEREVERB_KERNEL_CACHE": str(tmp_path)}
    command = [sys.executable, "-m", "tests.support.cold_agent"]
    report = json.loads(subprocess.check_output(command, env=env, cwd=ROOT))
    assert report == {"dry at first": [True] * 2, "enhanced": [True] * 2, "compiled here": 0}


def test_enhancement_is_cross_faded_in_when_the_kernels_are_ready(monkeypatch):
    first, rest = np.split(to_int16(room(2.0, 1)), 2)
    with monkeypatch.context() as patch:
        patch.setattr(frame_filter, "is_warm", lambda _: False)
        processor = Dereverb(method="none", gain_db=-60)
        heard = [processor._process(frame_of(first)).data]
    asyncio.run(processor.wait_until_ready())
    heard = np.concatenate([*heard, processor._process(frame_of(rest)).data])[768:]
    gain = np.interp(np.arange(len(heard)), [RATE, 1.1 * RATE], [1, 0.001])
    assert np.abs(heard - gain * np.concatenate([first, rest])[:-768, 0]).max() < 2


def frame_of(samples, rate=RATE):
    return rtc.AudioFrame(samples.tobytes(), rate, samples.shape[1], len(samples))


def test_livekit_does_not_carry_one_talker_over_to_the_next():
    processor, speech = Dereverb(), to_int16(room(1.0, 1))
    asyncio.run(processor.wait_until_ready())

    def hear(publication, samples):
        names = {"room_name": "room", "participant_identity": publication}
        processor._on_stream_info_updated(**names, publication_sid=publication)
        return np.array(processor._process(frame_of(samples)).data)

    hear("first", speech)
    assert hear("first", 0 * speech[:320]).any()
    assert not hear("second", 0 * speech).any()


@pytest.mark.parametrize(
    ("rate", "channels", "options"),
    [(4000, 1, {}), (RATE, 17, {}), (RATE, 1, {"method": "smif"})],
    ids=["rate", "channels", "method"],
)
def test_a_livekit_frame_that_does_not_fit_passes_unchanged(caplog, rate, channels, options):
    frame = frame_of(to_int16(room(0.1, channels)), rate)
    assert Dereverb(**options)._process(frame).data == frame.data
    assert "Sound passes unchanged" in caplog.text


def test_livekit_cleans_a_track():
    samples = to_int16(room(1.0, 1))

    async def run(processor):
        await Dereverb().wait_until_ready()
        source, heard = rtc.AudioSource(RATE, 1, queue_size_ms=0), []
        track = rtc.LocalAudioTrack.create_audio_track("caller", source)
        stream = rtc.AudioStream(track, sample_rate=RATE, noise_cancellation=processor)
        for block in np.split(samples, 100):
            await source.capture_frame(rtc.AudioFrame(block.tobytes(), RATE, 1, len(block)))
            heard.append(np.array((await anext(stream)).frame.data))
        await stream.aclose()
        await source.aclose()
        return np.concatenate(heard)

    plain, cleaned = asyncio.run(run(None)), asyncio.run(run(Dereverb()))
    assert np.array_equal(cleaned, expected(plain))
    assert agreement_db(samples[:, 0], plain + 1e-9) > 20


def test_livekit_may_change_the_format_disable_it_and_close_it():
    processor = Dereverb(method="smif-net")
    asyncio.run(processor.wait_until_ready())
    for rate, channels in (48_000, 1), (24_000, 2):
        samples = to_int16(room(0.5, channels, rate))
        frame = rtc.AudioFrame(
            samples.tobytes(), rate, channels, len(samples), userdata={"mine": 1}
        )
        heard = processor._process(frame)
        assert heard.sample_rate == rate
        assert heard.num_channels == channels
        assert heard.userdata == {"mine": 1}
        assert np.array_equal(heard.data[::channels], expected(samples, rate, method="smif-net"))
    processor.enabled = False
    assert processor._process(frame) is frame
    processor.enabled = True
    assert not any(processor._process(frame).data[: 2 * 1152])  # Nothing stale comes out.
    processor._close()
    assert processor._process(frame).data == heard.data


@pytest.mark.parametrize("adapter", [pipecat.DereverbFilter, Dereverb])
@pytest.mark.parametrize(
    "option", [{"strenght": 1}, {"output_rate": 8000}, {"method": "wpe-batch"}, {"loudness": -16}]
)
def test_bad_options_fail_at_once(adapter, option):
    with pytest.raises(dereverb.OptionError):
        adapter(**option)


@pytest.mark.parametrize("name", ["pipecat", "livekit"])
def test_a_missing_extra_names_the_command(name):
    code = f"import sys; sys.modules[{name!r}] = None; import dereverb.{name}"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert f"pip install '.[{name}]'" in result.stderr
