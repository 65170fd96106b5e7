"""Runs a plan's method on whichever microphones are healthy, and says when they are not."""

from collections import deque

import numpy as np

from dereverb.dsp.channels.bursts import BurstGuard
from dereverb.dsp.channels.health import Health, Monitor
from dereverb.dsp.channels.layout import Scout
from dereverb.dsp.methods.base import Echo, Method
from dereverb.dsp.vector.compiling import Spectra
from dereverb.enhancing.rescue import Rescue
from dereverb.errors import DereverbWarning, OnWarning
from dereverb.plan import Plan

_FAULTS = {
    Health.DEAD: ("dead_channel", "is dead (silent){or_idle}. Check its wiring."),
    Health.HISSING: ("noisy_channel", "only hisses or buzzes{or_idle}. Check its wiring."),
    Health.COPY: ("duplicate_channel", "is a duplicate of channel {original}."),
}


class Array:
    def __init__(self, plan: Plan, warn: OnWarning, starts_plain: bool) -> None:
        self._plan, self._warn = plan, warn
        framing, mics = plan.framing, len(plan.mics)
        self._monitor = Monitor(framing, mics)
        self._guard = BurstGuard(framing, mics) if mics > 1 else None
        self._scout = Scout(self._monitor) if plan.guesses_layout else None
        self._rescue = Rescue(framing, mics) if self._scout else None
        self._live = np.arange(mics)
        self._method = self._new_method(midstream=starts_plain)
        frames = round(self._method.rehearsal_seconds * framing.frame_rate)
        self._recent = deque[Spectra](maxlen=frames if mics > 1 else 0)

    @property
    def is_mistaken(self) -> bool:
        """Whether the channels have turned out to be separate parties'."""
        return bool(self._scout and self._scout.is_separate)

    def process(self, spectra: Spectra, echo: Echo | None) -> Spectra:
        scout, is_trusted = self._scout, not self._scout or self._scout.is_trusted
        had_bursts = self._guard and self._guard.mend(spectra, self._live, is_trusted)
        muted = self._monitor.observe(spectra)
        if self._guard and had_bursts:
            self._see_to_bursts(self._guard)
        if scout and self._rescue:
            self._rescue.keep(spectra, scout.observe(len(spectra)), self._live)
        if self._recent.maxlen:
            self._recent.extend(spectra[muted:].copy())
        if len(self._live) < spectra.shape[1]:
            spectra = spectra.take(self._live, axis=1)
        if muted and self._method.live:
            # The method sleeps through a mute, and wakes up knowing the room.
            enhanced = np.zeros((len(spectra), spectra.shape[2]), np.complex64)
            self._method.note_echo(echo if echo is None else echo[muted:])
            enhanced[muted:] = self._method.process(spectra[muted:])
        else:
            self._method.note_echo(echo)
            enhanced = self._method.process(spectra)
        if (self._monitor.changed or (scout and scout.changed)) and not self.is_mistaken:
            enhanced = np.concatenate([enhanced, self._regroup()])
        return self._rescue.restore(enhanced) if self._rescue else enhanced

    def flush(self) -> Spectra:
        self._monitor.interrupt()
        held_back = self._method.flush()
        return self._rescue.restore(held_back) if self._rescue else held_back

    def _regroup(self) -> Spectra:
        """Hand over to a method for the live microphones. Overlapping frames cross-fade the two."""
        health = self._monitor.health.copy()
        if self._scout:
            health[(health == Health.LIVE) & (self._scout.drowned != 0)] = Health.HISSING
        before, live = self._live, np.flatnonzero(health == Health.LIVE)
        self._live = live if len(live) else np.zeros(1, np.int64)
        if np.array_equal(before, self._live):
            return self._method.new_frames(0)
        held_back = self._method.flush()
        self._method = self._new_method(midstream=True)
        if self._recent:
            self._method.process(np.array([frame[self._live] for frame in self._recent]))
        for mic in np.setxor1d(before, self._live):
            self._warn(self._describe(mic, Health(health[mic])))
        return held_back

    def _new_method(self, midstream: bool) -> Method:
        method, setup = self._plan.for_microphones(len(self._live), midstream)
        return method(setup)

    def _describe(self, mic: int, health: Health) -> DereverbWarning:
        """It advises no `mics` for a silent channel, which may be a party who is yet to speak."""
        channels = self._plan.mics
        if health is Health.LIVE:
            message = f"Channel {channels[mic]} has recovered, and is in use again."
            return DereverbWarning("channel_recovered", message)
        code, fault = _FAULTS[health]
        or_idle = ", or its talker has not spoken yet" if self._scout else ""
        fault = fault.format(original=channels[self._monitor.original[mic]], or_idle=or_idle)
        message = f"Channel {channels[mic]} {fault} It is left out until it has a sound of its own."
        if len(self._live) == 1:
            message += " One microphone is left, which is enhanced alone."
            if health is Health.COPY and len(channels) == 2:
                message += f" If all of it is mono, mics={channels[self._live[0]]} does the same."
        return DereverbWarning(code, message)

    def _see_to_bursts(self, guard: BurstGuard) -> None:
        if self._monitor.is_between_batches:
            self._monitor.condemn(guard.give_up())
        for mic in np.flatnonzero(guard.counts > 1):  # One may have been a knock.
            message = (
                f"Channel {self._plan.mics[mic]} has bursts of corrupt samples, which were kept "
                "out. Check its cable, and the recorder's USB port and buffer size."
            )
            self._warn(DereverbWarning("corrupt_samples", message))
