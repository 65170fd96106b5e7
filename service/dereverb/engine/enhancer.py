"""Multichannel spectra in, mono spectra out: echo, then channels and method, then noise."""

from dereverb.dsp.denoise import Denoiser
from dereverb.dsp.echo.canceller import EchoCanceller
from dereverb.dsp.types import Spectra
from dereverb.engine.plan import Plan
from dereverb.engine.router import ChannelRouter
from dereverb.engine.routes import SeparateRoute
from dereverb.errors import OnWarning


class Enhancer:
    def __init__(self, plan: Plan, warn: OnWarning, starts_dry: bool = False) -> None:
        self._plan = plan
        self._canceller = None
        if plan.playback:
            self._canceller = EchoCanceller(plan.framing, len(plan.mics), len(plan.playback), warn)
        self._channels = (
            SeparateRoute(plan) if plan.has_parties else ChannelRouter(plan, warn, starts_dry)
        )
        self._denoiser = Denoiser(plan.framing.tiles) if plan.options.denoise else None

    @property
    def layout(self) -> str:
        """What the channels are taken for now."""
        if isinstance(self._channels, ChannelRouter):
            return "separate" if self._channels.is_separate else "array"
        return self._plan.options.layout

    @property
    def method_name(self) -> str:
        return self._channels.method_name

    def process(self, spectra: Spectra) -> Spectra:
        echo = None
        if self._canceller:
            spectra, echo = self._canceller.process(spectra)
        return self._denoised(self._channels.process(spectra, echo))

    def flush(self) -> Spectra:
        return self._denoised(self._channels.flush())

    def _denoised(self, spectra: Spectra) -> Spectra:
        if self._denoiser:
            self._denoiser.process(spectra)
        return spectra
