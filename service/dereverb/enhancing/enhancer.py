"""Multichannel spectra in, mono spectra out: echo, then channels and method, then noise."""

import numpy as np

from dereverb.dsp.echo.canceller import EchoCanceller
from dereverb.dsp.methods.denoise import Denoiser
from dereverb.dsp.vector.compiling import Spectra
from dereverb.enhancing.array import Array
from dereverb.enhancing.parties import Parties
from dereverb.errors import DereverbWarning, OnWarning
from dereverb.plan import Plan


class Enhancer:
    def __init__(self, plan: Plan, warn: OnWarning, starts_plain: bool = False) -> None:
        self._plan, self._warn = plan, warn
        self._canceller = None
        if plan.playback:
            self._canceller = EchoCanceller(plan.framing, len(plan.mics), len(plan.playback), warn)
        self._channels = Parties(plan) if plan.has_parties else Array(plan, warn, starts_plain)
        self._denoiser = Denoiser(plan.framing.tiles) if plan.options.denoise else None

    @property
    def layout(self) -> str:
        """What the channels are taken for now."""
        if isinstance(self._channels, Array):
            return "array"
        return "surround" if self._plan.options.layout == "surround" else "separate"

    def process(self, spectra: Spectra) -> Spectra:
        echo = None
        if self._canceller:
            spectra, echo = self._canceller.process(spectra)
        enhanced = self._channels.process(spectra, echo)
        if isinstance(self._channels, Array) and self._channels.is_mistaken:
            enhanced = np.concatenate([enhanced, self._channels.flush()])
            self._channels = Parties(self._plan)
            message = (
                "The channels hold different talkers, as in a call or a podcast, so each is "
                "enhanced alone and then they are mixed. Set layout=separate to say so."
            )
            self._warn(DereverbWarning("separate_channels", message))
        return self._denoised(enhanced)

    def flush(self) -> Spectra:
        return self._denoised(self._channels.flush())

    def _denoised(self, spectra: Spectra) -> Spectra:
        if self._denoiser:
            self._denoiser.process(spectra)
        return spectra
