"""A circuit's output and its derivatives, in numba. Imported only when a gate is synthesised.

The state stacks blocks, each a spin j: first the nominal state ψ, then the first-order error that a
change of chi sends into each sector. A layer adds i·coupling·slope·ψ(m) to it.
"""

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.runtime.jit import compiled_exactly, interruptible


@compiled_exactly
def _change_basis(bases: Real, starts: Index, states: Complex, out: Complex) -> None:
    """Multiplies each block of rows by its real matrix. The matrices lie end to end."""
    rows, products, first = states.view(np.float64), out.view(np.float64), 0
    for block in range(len(starts) - 1):
        low, high = starts[block], starts[block + 1]
        last = first + (high - low) ** 2
        np.dot(bases[first:last].reshape(high - low, -1), rows[low:high], products[low:high])
        first = last


@interruptible()
@compiled_exactly
def forward(
    source: Complex,
    factors: Complex,
    slopes: Real,
    weights: Index,
    couplings: Real,
    origins: Index,
    starts: Index,
    bases: Real,
) -> tuple[Complex, Complex]:
    """The output (axes row, column), and the states after each layer's two diagonal steps.

    `factors` has axes (step, layer, weight): the loop with its z rotation, then the x rotation's
    eigenvalues. `bases` leads into the eigenbasis of Jx and back. Each row has its weight, and the
    row of ψ that its error comes from.
    """
    layers, (size, columns) = len(slopes), source.shape
    states, spare = source.copy(), source.copy()
    history = np.empty((2, layers, size, columns), dtype=np.complex128)
    for layer in range(layers):
        for step in range(2):
            for row in range(size):
                feed = (1 - step) * 1j * couplings[row] * slopes[layer, weights[row]]
                for column in range(columns):
                    spare[row, column] = history[step, layer, row, column] = factors[
                        step, layer, weights[row]
                    ] * (states[row, column] + feed * states[origins[row], column])
            _change_basis(bases[step], starts, spare, states)
    return states, history


@interruptible()
@compiled_exactly
def backward(
    history: Complex,
    factors: Complex,
    slopes: Real,
    phase_derivatives: Real,
    slope_derivatives: Real,
    weights: Index,
    couplings: Real,
    origins: Index,
    starts: Index,
    bases: Real,
) -> Complex:
    """The output's derivatives. Axes: layer, (shape parameters, rz, rx), column, row."""
    _, layers, size, columns = history.shape
    shapes, middle = phase_derivatives.shape[1], (slopes.shape[1] - 1) / 2
    jacobian = np.empty((layers, (shapes + 2) * columns, size), dtype=np.complex128)
    changes = np.empty(((shapes + 2) * columns, size), dtype=np.complex128)
    # The transposed product of all later steps, in the bases of Jz and of Jx.
    later, along_x = np.zeros((size, size), np.complex128), np.zeros((size, size), np.complex128)
    for row in range(size):
        later[row, row] = 1
    split = (shapes + 1) * columns
    for layer in range(layers - 1, -1, -1):
        for row in range(size):
            weight = weights[row]
            for column in range(columns):
                state, psi = history[0, layer, row, column], history[0, layer, origins[row], column]
                for shape in range(shapes):
                    changes[shape * columns + column, row] = 1j * (
                        phase_derivatives[layer, shape, weight] * state
                        + couplings[row] * slope_derivatives[layer, shape, weight] * psi
                    )
                generator = -1j * (weight - middle)
                changes[shapes * columns + column, row] = generator * state
                changes[split + column, row] = generator * history[1, layer, row, column]
        _change_basis(bases[0], starts, later, along_x)
        np.dot(changes[split:], along_x, jacobian[layer, split:])
        for row in range(size):
            factor = factors[1, layer, weights[row]]
            for other in range(size):
                along_x[row, other] *= factor
        _change_basis(bases[1], starts, along_x, later)
        np.dot(changes[:split], later, jacobian[layer, :split])
        for row in range(size):
            factor, origin = factors[0, layer, weights[row]], origins[row]
            for other in range(size):
                later[row, other] *= factor
            if couplings[row]:
                feed = 1j * couplings[row] * slopes[layer, weights[row]]
                for other in range(size):
                    later[origin, other] += feed * later[row, other]
    return jacobian
