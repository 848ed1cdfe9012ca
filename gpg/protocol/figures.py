"""The figures of a logical channel, all of which are linear in its Pauli transfer matrix."""

from functools import lru_cache
from itertools import product

import numpy as np

from gpg.arrays import Complex, Real
from gpg.model.pulses import CARDINAL_STATES

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def logical_paulis(states: Complex) -> Complex:
    """I, X, Y and Z on the span of two states, or the projector on a single state."""
    paulis = PAULIS if states.shape[1] == 2 else np.ones((1, 1, 1))
    return np.asarray(states @ paulis @ states.conj().T)


@lru_cache
def _bloch_vectors(size: int) -> dict[str, Real]:
    if size == 1:
        return {"0": np.ones(1)}
    bloch = {
        name: np.einsum("a,pab,b->p", np.conj(state), PAULIS, state).real
        for name, state in CARDINAL_STATES.items()
    }
    if size == 16:
        return {f"{a},{b}": np.kron(bloch[a], bloch[b]) for a, b in product(bloch, repeat=2)}
    return bloch


def state_fidelities(transfer: Real, ideal: Real) -> dict[str, Real]:
    """For each cardinal state, or for each product of two with keys such as "+,0".

    `transfer` may have more axes in front.
    """
    vectors = _bloch_vectors(len(ideal))
    return {name: transfer @ v @ (ideal @ v) / np.sqrt(len(v)) for name, v in vectors.items()}


def entanglement_fidelity(transfer: Real, ideal: Real) -> Real:
    return np.asarray((ideal * transfer).sum(axis=(-2, -1)) / len(ideal))


def ideal_transfer(gate: Complex | None, size: int) -> Real:
    if gate is None:
        return np.eye(size)
    paulis = PAULIS if size == 4 else np.array([np.kron(a, b) for a in PAULIS for b in PAULIS])
    turned = gate @ paulis @ gate.conj().T
    return np.asarray(np.einsum("aij,bji->ab", paulis, turned).real / len(gate))


def all_figures(probabilities: Real, transfer: Real, gate: Complex | None) -> Real:
    """Along the last axis: each path's probability, the transfer matrix, the state fidelities and
    last the entanglement fidelity."""
    ideal = ideal_transfer(gate, transfer.shape[-1])
    fidelities = *state_fidelities(transfer, ideal).values(), entanglement_fidelity(transfer, ideal)
    flat = transfer.reshape(*transfer.shape[:-2], -1)
    return np.concatenate([probabilities, flat, np.stack(fidelities, axis=-1)], axis=-1)
