"""Runs a plan's method on whichever microphones are healthy, and says when they are not."""

from collections import deque

import numpy as np

from dereverb.dsp.channels.health import Health, Monitor
from dereverb.dsp.methods.base import Method, Setup
from dereverb.dsp.methods.denoise import Denoiser
from dereverb.dsp.methods.wpe import Wpe
from dereverb.dsp.vector.compiling import Spectra
from dereverb.errors import DereverbWarning, OnWarning
from dereverb.options import Options
from dereverb.plan import METHODS, Plan

_FAULTS = {
    Health.DEAD: ("dead_channel", "is dead (silent). Check its wiring"),
    Health.HISSING: ("noisy_channel", "only hisses, and does not hear the talker. Check it"),
    Health.COPY: ("duplicate_channel", "is a duplicate of channel {original}. Check the layout"),
}


class Enhancer:
    """Multichannel spectra in, mono spectra out."""

    def __init__(self, plan: Plan, warn: OnWarning) -> None:
        self._plan, self._warn = plan, warn
        self._monitor = Monitor(plan.framing, len(plan.mics))
        self._live = list(range(len(plan.mics)))
        self._method = self._new_method(midstream=False)
        self._denoiser = Denoiser(plan.framing) if plan.options.denoise else None
        frames = round(self._method.rehearsal_seconds * plan.framing.frame_rate)
        self._recent = deque[Spectra](maxlen=frames if len(plan.mics) > 1 else 0)

    def process(self, spectra: Spectra) -> Spectra:
        muted = self._monitor.observe(spectra)
        if self._recent.maxlen:
            self._recent.extend(spectra[muted:].copy())
        if len(self._live) < spectra.shape[1]:
            spectra = spectra.take(self._live, axis=1)
        if muted and self._method.live:
            # The method sleeps through a mute, and wakes up knowing the room.
            enhanced = np.zeros((len(spectra), spectra.shape[2]), np.complex64)
            enhanced[muted:] = self._denoised(self._method.process(spectra[muted:]))
        else:
            enhanced = self._denoised(self._method.process(spectra))
        if self._monitor.changed:
            return np.concatenate([enhanced, self._regroup()])
        return enhanced

    def flush(self) -> Spectra:
        self._monitor.interrupt()
        return self._denoised(self._method.flush())

    def _denoised(self, spectra: Spectra) -> Spectra:
        if self._denoiser:
            self._denoiser.process(spectra)
        return spectra

    def _regroup(self) -> Spectra:
        """Hand over to a method for the live microphones. Overlapping frames cross-fade the two."""
        held_back = self._denoised(self._method.flush())
        health = self._monitor.health
        before, self._live = self._live, np.flatnonzero(health == Health.LIVE).tolist() or [0]
        self._method = self._new_method(midstream=True)
        if self._recent:
            self._method.process(np.array([frame[self._live] for frame in self._recent]))
        for mic in sorted(set(before) ^ set(self._live)):
            self._warn(self._describe(mic, Health(health[mic])))
        return held_back

    def _new_method(self, midstream: bool) -> Method:
        method, options = METHODS[self._plan.method], self._plan.options
        if len(self._live) < method.least_mics:
            method, options = Wpe, Options()
        return method(Setup(len(self._live), self._plan.framing, options, midstream))

    def _describe(self, mic: int, health: Health) -> DereverbWarning:
        channels = self._plan.mics
        if health is Health.LIVE:
            message = f"Channel {channels[mic]} has recovered, and is in use again."
            return DereverbWarning("channel_recovered", message)
        code, fault = _FAULTS[health]
        fault = fault.format(original=channels[self._monitor.original[mic]])
        message = f"Channel {channels[mic]} {fault}, or skip it with mics. It is left out for now."
        if len(self._live) == 1:
            message += (
                " One microphone is left, so single-channel WPE is used: "
                f"set mics={channels[self._live[0]]} to ask for that."
            )
        return DereverbWarning(code, message)
