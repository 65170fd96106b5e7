"""Deepgram's SDK, and the plug-ins of Pipecat and LiveKit, with only the address changed."""

import asyncio
import socket
import warnings

import aiohttp
import numpy as np
import pytest
from websockets.exceptions import InvalidStatus

from tests.support.audio.sounds import RATE, sample_speech, to_int16

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from deepgram import DeepgramClient, DeepgramClientEnvironment
    from deepgram.core.api_error import ApiError
    from deepgram.listen.v1 import types
    from livekit import rtc
    from livekit.agents import APIConnectOptions, stt
    from livekit.plugins import deepgram
    from pipecat.frames import frames
    from pipecat.pipeline.pipeline import Pipeline
    from pipecat.pipeline.worker import PipelineParams, PipelineWorker
    from pipecat.processors.frame_processor import FrameProcessor
    from pipecat.services.deepgram.stt import DeepgramSTTService
    from pipecat.workers.runner import WorkerRunner

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
BLOCKS = np.split(to_int16(sample_speech()[: 6 * RATE, 0]), 300)


@pytest.fixture(autouse=True)
def _only_loopback(monkeypatch):
    """A client that fell back to Deepgram's own address would fail here, before any packet left."""
    look_up = socket.getaddrinfo

    def checked(host, *arguments, **keywords):
        if host != "127.0.0.1":
            raise AssertionError(f"a client tried to reach {host}")
        return look_up(host, *arguments, **keywords)

    monkeypatch.setattr(socket, "getaddrinfo", checked)
    for name in "http_proxy", "https_proxy", "all_proxy", "ws_proxy", "wss_proxy":
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)


def sdk(server):
    live = server.url.replace("http", "ws")
    environment = DeepgramClientEnvironment(
        base=server.url, production=live, agent=live, agent_rest=server.url
    )
    return DeepgramClient(api_key="any", environment=environment)


def test_the_sdk_reads_every_message(whisper):
    options = {
        "encoding": "linear16",
        "sample_rate": RATE,
        "vad_events": "true",
        "utterance_end_ms": 1000,
    }
    with sdk(whisper).listen.v1.connect(
        model="nova-3", smart_format="true", keyterm=["room"], **options
    ) as connection:
        connection.send_keep_alive()
        for block in BLOCKS:
            connection.send_media(block.tobytes())
        connection.send_finalize()
        connection.send_media(bytes(4 * RATE))
        connection.send_close_stream()
        messages = list(connection)
    kinds = {
        types.ListenV1SpeechStarted,
        types.ListenV1Results,
        types.ListenV1UtteranceEnd,
        types.ListenV1Metadata,
    }
    assert set(map(type, messages)) == kinds
    for each in messages:  # The SDK itself builds them unchecked.
        type(each).model_validate(each.model_dump())
    results = [each for each in messages if isinstance(each, types.ListenV1Results)]
    assert sum(len(each.channel.alternatives[0].words) for each in results) > 10
    assert sum(each.from_finalize for each in results) == 1


def test_the_sdk_gets_a_warning_inside_a_message_that_it_knows(whisper):
    options = {"encoding": "linear16", "sample_rate": RATE, "profanity_filter": "true"}
    with sdk(whisper).listen.v1.connect(model="nova-3", **options) as connection:
        connection.send_close_stream()
        (message,) = connection
    assert message.type == "Metadata"
    assert [each["code"] for each in message.warnings] == ["option_ignored"]


def test_the_sdk_raises_on_a_refusal(whisper):
    with (
        pytest.raises((ApiError, InvalidStatus), match="400"),
        sdk(whisper).listen.v1.connect(model="nova-3", redact="pci"),
    ):
        pass


def test_pipecats_plug_in(whisper):
    heard = []

    class Collector(FrameProcessor):
        async def process_frame(self, frame, direction):
            await super().process_frame(frame, direction)
            await self.push_frame(frame, direction)
            if isinstance(frame, frames.TranscriptionFrame):
                heard.append(frame)
                if frame.result.from_finalize:
                    await worker.queue_frame(frames.EndFrame())

    async def run():
        nonlocal worker
        service = DeepgramSTTService(api_key="any", base_url=whisper.url)
        assert service._client._client_wrapper.get_environment().production.startswith(
            "ws://127.0.0.1:"
        )
        worker = PipelineWorker(
            Pipeline([service, Collector()]), params=PipelineParams(audio_in_sample_rate=RATE)
        )
        sound = [frames.InputAudioRawFrame(block.tobytes(), RATE, 1) for block in BLOCKS[:270]]
        await worker.queue_frames([*sound, frames.VADUserStoppedSpeakingFrame()])
        runner = WorkerRunner(handle_sigint=False)
        await runner.add_workers(worker)
        await runner.run()

    worker = None
    asyncio.run(run())
    assert len(" ".join(each.text for each in heard).split()) > 8
    assert heard[-1].finalized


def test_livekits_plug_in(whisper):
    async def run():
        async with aiohttp.ClientSession() as http:
            plug_in = deepgram.STT(
                api_key="any", base_url=f"{whisper.url}/v1/listen", http_session=http
            )
            stream = plug_in.stream(conn_options=APIConnectOptions(max_retry=0))
            for block in BLOCKS:
                stream.push_frame(rtc.AudioFrame(block.tobytes(), RATE, 1, len(block)))
            stream.end_input()
            return [event async for event in stream]

    events = [
        each for each in asyncio.run(run()) if each.type != stt.SpeechEventType.RECOGNITION_USAGE
    ]
    finals = [
        each.alternatives[0] for each in events if each.type == stt.SpeechEventType.FINAL_TRANSCRIPT
    ]
    assert len(" ".join(each.text for each in finals).split()) > 10
    assert 0 <= finals[0].start_time < finals[-1].end_time <= 6.2
    assert events[0].type == stt.SpeechEventType.START_OF_SPEECH
    assert events[-1].type == stt.SpeechEventType.END_OF_SPEECH
