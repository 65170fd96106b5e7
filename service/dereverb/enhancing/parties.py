"""A channel for each party: each is enhanced alone, and then they are mixed."""

import numpy as np

from dereverb.dsp.channels.mixer import Mixer
from dereverb.dsp.methods.base import Echo
from dereverb.dsp.vector.compiling import Spectra
from dereverb.plan import Plan


class Parties:
    def __init__(self, plan: Plan) -> None:
        method, setup = plan.for_parties()
        self._methods = [method(setup) for _ in plan.mics]
        self._mixer = Mixer(plan.framing, len(plan.mics), plan.options.layout == "surround")

    def process(self, spectra: Spectra, echo: Echo | None) -> Spectra:
        outputs = []
        for channel, method in enumerate(self._methods):
            method.note_echo(echo)
            outputs.append(method.process(np.ascontiguousarray(spectra[:, channel, None])))
        return self._mixer.process(np.stack(outputs, axis=1))

    def flush(self) -> Spectra:
        return self._mixer.process(np.stack([method.flush() for method in self._methods], axis=1))
