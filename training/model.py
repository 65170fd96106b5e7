"""The network, in PyTorch. `dereverb.dsp.methods.net.network` runs the same one."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from dereverb.dsp.methods.net.features import FINE_TILES, PER_BIN, PER_FRAME, TILES
from dereverb.dsp.methods.net.weights import MOST_GAIN, PER_BIN_WIDTH, TRUNK
from dereverb.dsp.vector.lanes import WIDTH

State = list[Tensor]  # The hidden state and the cell of the trunk, and then those of the bins.


@dataclass(frozen=True)
class Shape:
    trunk: int = TRUNK
    layers: int = 1
    per_bin: int = PER_BIN_WIDTH


class Network(nn.Module):
    """A trunk hears the whole frame, and advises a small LSTM that all bins share."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape
        self.trunk_in = nn.Linear(PER_FRAME, shape.trunk)
        self.trunk = nn.LSTM(shape.trunk, shape.trunk, shape.layers)
        self.trunk_out = nn.Linear(shape.trunk, TILES * shape.per_bin + FINE_TILES * WIDTH)
        self.bin_in = nn.Linear(PER_BIN + 1, shape.per_bin, bias=False)
        self.bins = nn.LSTM(shape.per_bin, shape.per_bin)
        self.bin_out = nn.Linear(2 * shape.per_bin, 2)
        with torch.no_grad():
            for lstm in self.trunk, self.bins:  # It starts out remembering.
                lstm.bias_hh_l0[lstm.hidden_size : 2 * lstm.hidden_size] += 1

    def new_state(self, examples: int, bins: int) -> State:
        trunk = torch.zeros(2, self.shape.layers, examples, self.shape.trunk)
        return [*trunk, *torch.zeros(2, 1, examples * bins, self.shape.per_bin)]

    def forward(
        self, per_frame: Tensor, per_bin: Tensor, bins: Tensor, state: State
    ) -> tuple[Tensor, Tensor, State]:
        """The gain, and the share of the reference that goes with the linear stage.

        `per_frame` is (frames, examples, PER_FRAME), `per_bin` is (frames, examples, bins,
        PER_BIN), and `bins` is (examples, bins) and says which they are.
        """
        frames, examples, count, _ = per_bin.shape
        width = self.shape.per_bin
        heard = self.trunk_in(per_frame).relu()
        recalled, trunk_state = self.trunk(heard, (state[0], state[1]))
        advice = self.trunk_out(heard + recalled)
        for_tiles, for_bins = advice.split([TILES * width, FINE_TILES * WIDTH], dim=-1)
        rows = torch.arange(examples)[:, None]
        tiles = (rows * TILES + bins // WIDTH).flatten()
        for_tile = for_tiles.reshape(frames, -1, width).index_select(1, tiles)
        fine = bins.clamp(max=FINE_TILES * WIDTH - 1).expand(frames, -1, -1)
        hint = (for_bins.gather(2, fine) * (bins < FINE_TILES * WIDTH)).flatten(1)

        seen = torch.cat([per_bin.flatten(1, 2).to(hint.dtype), hint[..., None]], dim=-1)
        local = (self.bin_in(seen) + for_tile).relu()
        tracked, bin_state = self.bins(local, (state[2], state[3]))
        logits = self.bin_out(torch.cat([local, tracked], dim=-1)).float()
        gain, share = (logits[..., 0] + hint).sigmoid(), logits[..., 1].sigmoid()
        shape = frames, examples, count
        return MOST_GAIN * gain.view(shape), share.view(shape), [*trunk_state, *bin_state]
