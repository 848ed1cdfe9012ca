"""Spins and mode together, with the error spent so far and the way back for observables."""

from collections.abc import Callable

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.kernel.frames import frames_at, level_phases
from gpg.engines.kernel.lanes import WIDTH
from gpg.engines.kernel.loops import measure
from gpg.engines.kernel.space import Space, pack, resized, unpack
from gpg.model.brightness import enclosing_centre
from gpg.runtime.memory import require_memory

# Relative to the state's norm, no estimate below this can be told from rounding.
ROUNDING = 2e-14
# The state, seven slopes, and the temporaries of a step.
_COPIES = 13
CUTOFF_DRIVERS = (
    "the number of qubits and the Fock cutoff, which grows with the displacements "
    "(device.max_photons), device.kerr, noise.thermal_photons, noise.mode_dephasing, "
    "noise.relaxation, the time between the mode's resets (protocol.reset_after_gates) and a "
    "finer tolerance"
)


def working_bytes(blocks: int, operators: int, branches: int, levels: float) -> float:
    """The blocks, and some ten real-form matrices of the mode for each branch."""
    return 16.0 * levels**2 * (_COPIES * blocks * operators + 50 * branches)


def thermal_levels(photons: float, allowance: float) -> int:
    """How many levels leave out less than the allowance of a thermal state."""
    if not photons:
        return 1
    return max(1, int(np.ceil(np.log(min(allowance, 0.1)) / -np.log1p(1 / photons))))


def whole_tiles(levels: int) -> int:
    return -(-levels // WIDTH) * WIDTH


def beyond_the_edge(level_squares: Real) -> float:
    """The norm that would lie past the cutoff, from the squared norms of the last levels.

    The last level alone could be empty by parity, so the one before is extrapolated too.
    """
    last, second, *earlier = np.sqrt(2 * level_squares[:-5:-1])
    return float(last + second * min(1.0, second / max(*earlier, 1e-300)))


class JointState:
    """ρ = Σ element ⊗ G_ket block G_bra†.

    Every linear operation on the blocks leaves its adjoint on `tape`.
    """

    def __init__(
        self, space: Space, spins: Complex, thermal_photons: float, allowance: float
    ) -> None:
        """`spins` has axes (operator, element)."""
        self.space = space
        self.frames = frames_at(0, space.projections.shape[1])
        half = spins[:, space.kept].T
        self.norm = space.norm(np.abs(half) ** 2)
        levels = whole_tiles(
            thermal_levels(thermal_photons, allowance / max(2 * self.norm, allowance))
        )
        self._check_memory(len(spins), levels)
        ratio = thermal_photons / (1 + thermal_photons)
        self._thermal = np.diag((1 - ratio) * ratio ** np.arange(levels))
        self.blocks = pack(half[:, :, None, None] * self._thermal)
        # Normalising the result may double what is left out.
        self.error = 2 * self.norm * ratio**levels
        self.tape: list[Callable[[Real], Real]] = []

    @property
    def levels(self) -> int:
        return int(self.blocks.shape[2])

    def _check_memory(self, operators: int, levels: int) -> None:
        needed = working_bytes(len(self.space.kept), operators, len(self.frames), levels)
        require_memory(needed, CUTOFF_DRIVERS)

    def resize(self, levels: int) -> None:
        before, levels = self.levels, whole_tiles(levels)
        if levels != before:
            self._check_memory(self.blocks.shape[1], levels)
            self.blocks = resized(self.blocks, levels)
            self.tape.append(lambda observables: resized(observables, before))

    def grow(self) -> None:
        self.resize(self.levels + 1 + self.levels // 6)

    def refit(self, allowance: float, guard: int, at_least: Callable[[Real], int]) -> Real:
        """Keeps the occupied levels and `guard` more, or as many as `at_least` asks for.

        That function is given the branches' norms. Returns squared norms by (block, operator).
        """
        squares, _, by_level = measure(self.blocks)
        diagonals = np.diagonal(self.blocks[..., : self.levels], axis1=2, axis2=3)
        populations = np.abs(diagonals[self.space.diagonal > 0].sum(axis=0)).max(axis=0)
        tails = np.sqrt(2 * np.cumsum(by_level[::-1])) + np.cumsum(populations[::-1])
        cost_of_cut = np.append(tails[::-1], 0.0)
        occupied = max(1, int(np.argmax(cost_of_cut <= allowance)))
        levels = max(occupied + guard, at_least(self.space.branch_norms(squares) + 1e-300))
        self.error += float(cost_of_cut[min(whole_tiles(levels), self.levels)])
        self.resize(levels)
        return squares

    def dephase_mode(self, exposure: float) -> None:
        """Scales each <n|block|n'> by exp(-exposure (n - n')²)."""
        n = np.arange(self.levels)
        factors = np.tile(np.exp(-exposure * np.subtract.outer(n, n) ** 2), 2)
        self.blocks *= factors
        self.tape.append(lambda observables: observables * factors)

    def centre(self, allowance: float) -> complex:
        """The amplitude about which all the branches together need the fewest levels."""
        own = np.flatnonzero(self.space.diagonal)
        blocks, frames = unpack(self.blocks[own]), self.frames[self.space.ket[self.space.kept[own]]]
        squares = np.einsum("qbmn,qbmn->q", blocks.conj(), blocks).real
        lowered = np.einsum("qbmn,qbmn->qm", blocks[:, :, :-1].conj(), blocks[:, :, 1:])
        phases = level_phases(frames, self.levels)
        lowered *= phases[:, :-1].conj() * phases[:, 1:]
        means = lowered @ np.sqrt(np.arange(1, self.levels)) / (squares + 1e-300)
        amplitudes = frames[:, 0] + means
        # A coherent state falls to the allowance at about this distance.
        seen = squares > allowance**2
        if not seen.any():
            return enclosing_centre(self.frames[:, 0])
        reach = np.sqrt(np.log(squares[seen]) / 2 - np.log(allowance)) * (1 + 1j)
        return enclosing_centre(np.append(amplitudes[seen] + reach, amplitudes[seen] - reach))

    def pull_back(self, observables: Real) -> Complex:
        """From observables on spins and mode now, to those on the spins at the start."""
        for undo in reversed(self.tape):
            observables = undo(observables)
        return np.asarray(np.einsum("qbnm,nm->qb", unpack(observables), self._thermal))
