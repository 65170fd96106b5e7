"""Cleans what a Pipecat agent hears. A file stands in for a caller: pipecat_agent.py IN OUT."""

import asyncio
import sys

import soundfile
from pipecat.frames.frames import EndFrame, InputAudioRawFrame
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.runner import PipelineRunner
from pipecat.pipeline.task import PipelineParams, PipelineTask
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_transport import TransportParams

from dereverb.pipecat import DereverbFilter

samples, rate = soundfile.read(sys.argv[1], dtype="int16", always_2d=True)

# The one line. Any transport's parameters take it.
params = TransportParams(audio_in_enabled=True, audio_in_filter=DereverbFilter())


class Caller(BaseInputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)
        for start in range(0, len(samples), rate // 50):
            pcm = samples[start : start + rate // 50, 0].tobytes()
            await self.push_audio_frame(InputAudioRawFrame(pcm, rate, 1))


class Listener(FrameProcessor):
    """Where your speech recogniser goes."""

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        await self.push_frame(frame, direction)
        if isinstance(frame, InputAudioRawFrame):
            output.buffer_write(frame.audio, "int16")
            if output.frames == len(samples):
                await task.queue_frame(EndFrame())


async def main():
    global task
    pipeline = Pipeline([Caller(params), Listener()])
    task = PipelineTask(pipeline, params=PipelineParams(audio_in_sample_rate=rate))
    await PipelineRunner().run(task)


with soundfile.SoundFile(sys.argv[2], "w", rate, 1) as output:
    asyncio.run(main())
