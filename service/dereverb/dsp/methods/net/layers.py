"""Runs a list of layers on one frame after another. It knows no network: sizes are in the list."""

from typing import NamedTuple

from dereverb.dsp.simd.compiling import Floats1, Floats2, Ints1, Ints2, index, kernel, step
from dereverb.dsp.simd.denormals import flush_denormals, restore_denormals
from dereverb.dsp.simd.lanes import WIDTH, Real, as_real, at_least
from dereverb.dsp.simd.memory import load, store
from dereverb.dsp.simd.nonlinear import sigmoid, tanh

# A matrix product of activations and weights; the same with a ReLU; one of weights and
# activations, which mixes rows; and an LSTM's gates applied to its state.
DENSE, RELU, MIX, LSTM = range(4)
NO_RESIDUAL = -1


class Layer(NamedTuple):
    """Places are offsets into the activations, or for `weights` and `bias` into the parameters."""

    kind: int
    rows: int
    inputs: int
    outputs: int  # A multiple of WIDTH.
    source: int
    source_stride: int  # Less than `inputs` in a convolution, whose rows overlap.
    target: int
    residual: int = NO_RESIDUAL  # Is added to the result. For an LSTM, this is its cell.
    weights: int = 0  # As (outputs / WIDTH, inputs, WIDTH), or for MIX as (rows, inputs).
    bias: int = 0
    bias_stride: int = 0  # Not 0 if each row has its own.


_KIND, _ROWS, _INPUTS, _OUTPUTS, _SOURCE, _SOURCE_STRIDE, _TARGET, _RESIDUAL = range(8)
_WEIGHTS, _BIAS, _BIAS_STRIDE = range(8, len(Layer._fields))
_BLOCK = 6  # Rows multiplied at once. Their sums fill the registers of AVX2.


@kernel
def run_layers(
    layers: Ints2, parameters: Floats1, activations: Floats1, inputs: Floats2, outputs: Floats2
) -> None:
    """Each frame's input goes to the first layer's source, and the last one's target comes out."""
    mode = flush_denormals()
    for frame in range(len(inputs)):
        for n in range(0, inputs.shape[1], WIDTH):
            store(activations, layers[0, _SOURCE] + n, load(inputs[frame], n))
        for number in range(len(layers)):
            if layers[number, _KIND] == LSTM:
                _lstm_step(layers[number], activations)
            else:
                _multiply(layers[number], parameters, activations)
        for n in range(0, outputs.shape[1], WIDTH):
            store(outputs[frame], n, load(activations, layers[-1, _TARGET] + n))
    restore_denormals(mode)


@step
def _multiply(layer: Ints1, parameters: Floats1, activations: Floats1) -> None:
    rows, inputs, outputs = layer[_ROWS], layer[_INPUTS], layer[_OUTPUTS]
    source, weights = activations[layer[_SOURCE] :], parameters[layer[_WEIGHTS] :]
    in_blocks = rows - rows % _BLOCK
    for column in range(0, outputs, WIDTH):
        if layer[_KIND] == MIX:
            left, left_stride, right, right_stride = weights, inputs, source[column:], outputs
        else:
            left, left_stride = source, layer[_SOURCE_STRIDE]
            right, right_stride = weights[column * inputs :], WIDTH
        for row in range(0, in_blocks, _BLOCK):
            sums = _six_rows(left[row * left_stride :], left_stride, right, right_stride, inputs)
            for n in range(_BLOCK):
                _finish(layer, parameters, activations, row + n, column, sums[n])
        for row in range(in_blocks, rows):
            product = _one_row(left[row * left_stride :], right, right_stride, inputs)
            _finish(layer, parameters, activations, row, column, product)


@step
def _six_rows(
    left: Floats1, left_stride: int, right: Floats1, right_stride: int, inputs: int
) -> tuple[Real, ...]:
    a = b = c = d = e = f = as_real(0)
    for k in range(inputs):
        lanes = load(right, k * right_stride)
        a += lanes * left[index(k)]
        b += lanes * left[index(k + left_stride)]
        c += lanes * left[index(k + 2 * left_stride)]
        d += lanes * left[index(k + 3 * left_stride)]
        e += lanes * left[index(k + 4 * left_stride)]
        f += lanes * left[index(k + 5 * left_stride)]
    return a, b, c, d, e, f


@step
def _one_row(left: Floats1, right: Floats1, right_stride: int, inputs: int) -> Real:
    """Two sums, so that each addition need not wait for the last."""
    even = odd = as_real(0)
    for k in range(0, inputs - 1, 2):
        even += load(right, k * right_stride) * left[index(k)]
        odd += load(right, (k + 1) * right_stride) * left[index(k + 1)]
    if inputs % 2:
        even += load(right, (inputs - 1) * right_stride) * left[index(inputs - 1)]
    return even + odd


@step
def _finish(
    layer: Ints1, parameters: Floats1, activations: Floats1, row: int, column: int, product: Real
) -> None:
    place = row * layer[_OUTPUTS] + column
    result = product + load(parameters, layer[_BIAS] + row * layer[_BIAS_STRIDE] + column)
    if layer[_KIND] == RELU:
        result = at_least(result, 0)
    if layer[_RESIDUAL] != NO_RESIDUAL:
        result += load(activations, layer[_RESIDUAL] + place)
    store(activations, layer[_TARGET] + place, result)


@step
def _lstm_step(layer: Ints1, activations: Floats1) -> None:
    units = layer[_OUTPUTS]
    for row in range(layer[_ROWS]):
        for unit in range(0, units, WIDTH):
            gates, place = layer[_SOURCE] + 4 * row * units + unit, row * units + unit
            input_gate = sigmoid(load(activations, gates))
            forget_gate = sigmoid(load(activations, gates + units))
            candidate = tanh(load(activations, gates + 2 * units))
            output_gate = sigmoid(load(activations, gates + 3 * units))
            cell = (
                forget_gate * load(activations, layer[_RESIDUAL] + place) + input_gate * candidate
            )
            store(activations, layer[_RESIDUAL] + place, cell)
            store(activations, layer[_TARGET] + place, output_gate * tanh(cell))
