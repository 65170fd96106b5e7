"""Both adapters in a new process, whose kernel cache is empty. It prints what they did."""

import asyncio
import json

import numpy as np
from livekit import rtc
from numba.core import event

from dereverb.livekit import Dereverb
from dereverb.pipecat import DereverbFilter
from tests.support.audio.sounds import RATE, level_db, to_int16

NOISE = to_int16(np.random.default_rng(0).normal(0, 0.02, RATE))
DELAY = 768


async def main():
    for_pipecat, for_livekit = DereverbFilter(strength=1), Dereverb(strength=1)
    await for_pipecat.start(RATE)

    async def hear():
        frame = for_livekit._process(rtc.AudioFrame(NOISE.tobytes(), RATE, 1, len(NOISE)))
        return np.frombuffer(await for_pipecat.filter(NOISE.tobytes()), "<i2"), np.array(frame.data)

    is_dry = [np.array_equal(each[DELAY:], NOISE[:-DELAY]) for each in await hear()]
    await for_pipecat.wait_until_ready()
    is_enhanced = [bool(level_db(each[RATE // 2 :]) < level_db(NOISE) - 9) for each in await hear()]
    return {"dry at first": is_dry, "enhanced": is_enhanced}


# Compiling in this process would hold the GIL, and so stall the event loop.
with event.install_recorder("numba:run_pass") as passes:
    report = asyncio.run(main())
print(json.dumps(report | {"compiled here": len(passes.buffer)}))
