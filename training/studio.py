"""The second network in PyTorch, and its examples. It starts from the live network's weights."""

import numpy as np
import torch
from torch import Tensor, nn

from dereverb.dsp.methods.net.features import BAND_OF_BIN, BANDS, FEATURES
from dereverb.dsp.methods.studio import features as studio_features
from dereverb.dsp.methods.studio.features import EXTRA_FEATURES
from dereverb.dsp.methods.studio.segment import first_estimate
from training import model
from training.examples import FRAMES, Example, analyse, half_precision, parts_between
from training.model import PATCH, Recurrence, Shape, State
from training.scenes import Scene

KINDS = {"noise": 32, "clean": 3, "voices": 4, "room": 19, "measured": 11, "array": 27, "echo": 4}


class BothWays(Recurrence):
    """With a second LSTM, which runs from the last frame back and keeps no state."""

    def __init__(self, forward: Recurrence) -> None:
        sizes = forward.lstm.input_size, forward.lstm.hidden_size, forward.project.out_features
        super().__init__(*sizes)
        self.ahead = Recurrence(*sizes)
        _zeroed(self.ahead.project)

    def forward(self, x: Tensor, state: State, new_state: State) -> Tensor:
        ahead = self.ahead.project(self.ahead.lstm(x.flatten(1, 2).flip(0))[0].flip(0))
        return super().forward(x, state, new_state) + ahead.unflatten(1, x.shape[1:3])


class Network(model.Network):
    """The layers that it adds start at zero, so that untrained it is the live network run again."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        for block in self.blocks:
            block.recurrence = BothWays(block.recurrence)
        if shape.full_band:
            self.full_band = BothWays(self.full_band)
        self.embed_extra = _zeroed(nn.Linear(PATCH * EXTRA_FEATURES, shape.outer, bias=False))
        self.direct_extra = _zeroed(nn.Linear(PATCH * EXTRA_FEATURES, 3 * PATCH, bias=False))
        self.head_extra = _zeroed(nn.Linear(shape.outer, 3 * PATCH))

    def forward(self, features: Tensor, state: State) -> tuple[Tensor, State]:
        shape = *features.shape[:2], BANDS // PATCH, -1
        patches, extras = (
            features[..., :FEATURES].reshape(shape),
            features[..., FEATURES:].reshape(shape),
        )
        decoded, new_state = self.trunk(self.embed(patches) + self.embed_extra(extras), state)
        masks = (self.head(decoded) + self.direct(patches)).view(*shape[:2], BANDS, 2)
        more = (self.head_extra(decoded) + self.direct_extra(extras)).view(*shape[:2], BANDS, 3)
        return more + nn.functional.pad(masks, (0, 1)), new_state

    def enhance(self, logits: Tensor, spectra: Tensor) -> Tensor:
        masked = torch.view_as_real(super().enhance(logits[..., :2], spectra))
        mix = logits[..., 2].float().sigmoid().index_select(-1, torch.from_numpy(BAND_OF_BIN))
        return torch.view_as_complex(
            masked.lerp(torch.view_as_real(spectra[:, :, 2]), mix[..., None])
        )


def observe(scene: Scene, cuts: tuple[int, ...] = ()) -> Example:
    setup, heard, echo, target, weights = analyse(scene)
    features, spectra = [], np.zeros((FRAMES, 4, len(BAND_OF_BIN)), np.complex64)
    for part in parts_between(cuts):
        estimate, smif_gain = first_estimate(setup, heard[part], echo and echo[part])
        seen = studio_features.observe(heard[part], estimate, smif_gain, echo and echo[part])
        features.append(half_precision(seen.features))
        spectra[part, :, : heard.shape[2]] = np.stack(
            [seen.linear, heard[part, 0], estimate, target[part]], 1
        )
    return Example(np.concatenate(features), spectra * weights, cuts)


def _zeroed(layer: nn.Linear) -> nn.Linear:
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    return layer
