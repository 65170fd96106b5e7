"""What follows the method, for one channel: the output's rate, the limiter, and a fixed gain."""

import math

from dereverb.dsp.leveling.limiter import CEILING_DB, Limiter
from dereverb.dsp.resample import Resampler
from dereverb.dsp.stages import Chain, Gain
from dereverb.engine.plan import Plan


class OutputStages(Chain):
    def __init__(self, plan: Plan) -> None:
        rates = plan.sample_rate, plan.output_rate
        self._resampler = Resampler(*rates) if plan.output_rate != plan.sample_rate else None
        self._limiter: Limiter | None = None
        self._gain = Gain(plan.options.gain_db, plan.output_rate)
        self.configure(plan)

    def configure(self, plan: Plan) -> None:
        """A limiter that is no longer wanted stays in the chain, since it holds some samples."""
        if plan.options.auto_gain:
            self._limiter = self._limiter or Limiter(plan.output_rate)
        if self._limiter:
            self._limiter.ceiling_db = CEILING_DB if plan.options.auto_gain else math.inf
        self._gain.move_to(plan.options.gain_db)
        self.stages = [each for each in (self._resampler, self._limiter, self._gain) if each]
