"""Reads a density matrix through a port, by the quickest method that is accurate enough."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.cutoffs import round_up
from gpg.engines.kernel.density import Density
from gpg.engines.kernel.frames import equal_rows, into_one_frame
from gpg.engines.kernel.port.linear import branch_energies, linear_effect, linear_errors
from gpg.engines.kernel.port.two_modes import COPIES, Basis, OpenPort, Terms
from gpg.engines.spins.linear_maps import Generator, apply_maps, exponential
from gpg.engines.spins.storage import NO_QUBITS
from gpg.engines.spins.superoperators import joint_generator, joint_terms
from gpg.engines.tolerance import ROUNDING, Shares
from gpg.model.branches import Branches
from gpg.model.pulses import Homodyne
from gpg.model.segments import waiting
from gpg.model.terms import Equation, Form
from gpg.runtime.memory import require_memory

_SHARES = Shares(cutoff=0.3, extra_cutoff=0.3, steps=0.3, late_light=0.1)
# With more numbers than this in spins and both modes, the integration would take many minutes.
_LARGEST_STATE = 1e7
_FEWEST_EXTRA_LEVELS = 3
_NO_SPINS = np.zeros(1, dtype=np.int64)


def _levels_for(populations: Real, allowance: float, visible: Real | float = 1.0) -> int:
    """A population p that is cut off costs 2√p through its coherence, if that is `visible`."""
    tails = np.append(np.cumsum(populations[::-1])[::-1][1:], 0)
    costs = 2 * np.sqrt(tails * populations.sum()) * visible
    return 2 + int(np.flatnonzero(costs > _SHARES.cutoff * allowance).max(initial=0))


def _emptying_time(window: Homodyne, levels: int, allowance: float) -> float:
    """After this time, the light that is left no longer matters."""
    lifetimes = math.log1p(2 * levels / (_SHARES.late_light * allowance))
    return min(window.duration, lifetimes / window.port)


def _converged(
    port: OpenPort, matrices: Complex, window: Homodyne, allowance: float
) -> tuple[Basis, Complex]:
    """Evolves the operators through the reading, adding levels of C until they suffice.

    The population p of its last level bounds what is cut off. That costs about p if C is traced
    out, and √p times the amplitude with which the detector sees so many of its photons.
    """
    limit, levels = _SHARES.extra_cutoff * allowance / 4, matrices.shape[1]
    extra_levels = _FEWEST_EXTRA_LEVELS
    # With more levels than B has, the last one of C is empty.
    while True:
        basis = Basis(levels, extra_levels)
        needed = 16.0 * COPIES * matrices.size * (basis.size / levels) ** 2
        require_memory(needed, "the qubits, the photons at the reading and a slow port")
        seen = math.exp(-window.port * window.duration * extra_levels) + 1e-300
        most = max(ROUNDING, min(limit, limit**2 / seen))
        if (found := port.evolved(matrices, basis, _SHARES.steps * allowance, most)) is not None:
            return basis, found
        extra_levels += 1 + extra_levels // 5


def _port_alone(window: Homodyne, equation: Equation, time: float) -> OpenPort:
    terms = joint_terms(equation.apart[1], (NO_QUBITS, NO_QUBITS), NO_QUBITS, (0.0, 0.0))
    return OpenPort(window.port, time, list(terms), _NO_SPINS)


@lru_cache(maxsize=32)
def _carried_back(
    window: Homodyne, equation: Equation, levels: int, extra_levels: int, allowance: float
) -> Complex:
    basis = Basis(levels, extra_levels)
    port = _port_alone(window, equation, _emptying_time(window, levels, allowance))
    effect = basis.effect(window, equation.noise.homodyne_efficiency)
    return port.carried_back(effect, basis, _SHARES.steps * allowance)


def uncoupled_effects(
    windows: Sequence[Homodyne], equation: Equation, populations: Real, allowance: float
) -> tuple[list[Complex], float]:
    """<m|E|n> for each window of a reading during which no register is coupled, and their error.

    `populations` has the chance of each photon number, and sets the size of the matrices.
    """
    window, size, norm = windows[0], len(populations), float(populations.sum()) + 1e-300
    (energies,) = branch_energies(window, equation, Branches.of(0.0))
    effects = [linear_effect(one, equation, energies, energies, size) for one in windows]
    errors = linear_errors(window, equation.apart[1], energies[None], 0, size)
    if (error := float(errors @ populations)) <= allowance:
        return effects, error
    # Rounded, so that readings of nearly equal states share their integration.
    levels = min(size, 8 * math.ceil(_levels_for(populations, allowance, errors) / 8))
    accuracy = 10.0 ** math.floor(math.log10(allowance / norm))
    port = _port_alone(window, equation, _emptying_time(window, levels, accuracy))
    probe = np.diag(populations[:levels] / norm).astype(complex)[None, :, None]
    extra_levels = _converged(port, probe, window, accuracy)[0].extra_levels
    for reading, effect in zip(windows, effects, strict=True):
        # No known term tells the quadratures apart, so all phases share one integration.
        phase = reading.phase * (Form.OTHER not in equation.apart[1].forms)
        turned = replace(reading, phase=reading.phase - phase)
        turns = np.exp(1j * phase * np.arange(levels))
        exact = _carried_back(turned, equation, levels, extra_levels, accuracy)
        effect[:levels, :levels] = exact * np.outer(turns, turns.conj())
    return effects, allowance


class PortReading:
    """Closes an excursion's density matrix, with all that the spins undergo meanwhile."""

    def __init__(self, density: Density, allowance: float) -> None:
        self._density, self._allowance = density, allowance
        excursion = density.excursion
        self._windows = [one for one in excursion.closings if isinstance(one, Homodyne)]
        self._equation, self._window = excursion.equation, self._windows[0]
        self._coupling = waiting(0.0, self._equation.device).coupling
        densities = density.densities()
        reach = float(np.abs(density.frames[:, 0]).max()) + math.sqrt(densities.shape[-1]) + 4
        self._rows = round_up(int(reach**2))
        require_memory(16.0 * self._rows**2 * 8, "the photons at the reading")
        change = into_one_frame(density.frames, 0j, self._rows, densities.shape[-1])
        self._populations = np.abs(((change @ densities) * change.conj()).sum(axis=(0, 2)))
        # Beyond these levels, even the amplitudes are below rounding.
        self._rows = min(self._rows, 1 + _levels_for(self._populations, ROUNDING * density.norm))
        self._populations = self._populations[: self._rows]

    def closed(self) -> list[Complex]:
        """The spins for each window. If they interact meanwhile, that time is included."""
        density, window, equation = self._density, self._window, self._equation
        if not any(self._coupling):
            effects, error = uncoupled_effects(
                self._windows, equation, self._populations, self._allowance
            )
            by_window = dict(zip(self._windows, effects, strict=True))
            alike = np.zeros(len(density.frames), dtype=np.int64)
            return self._by_effects(lambda reading, *_: by_window[reading], alike, error)
        energies = branch_energies(window, equation, density.branches)
        qubits = sum(storage.qubits for storage in density.layout.storages)
        errors = linear_errors(window, equation, energies, qubits, self._rows)
        levels = min(self._rows, _levels_for(self._populations, self._allowance))
        size = len(density.layout.ket) * density.operators * (_FEWEST_EXTRA_LEVELS * levels) ** 2
        if (error := float(errors @ self._populations)) > self._allowance and size < _LARGEST_STATE:
            return self._integrated(levels)
        classes, first = equal_rows(energies)
        by_class = energies[first]

        def effect(reading: Homodyne, ket: int, bra: int) -> Complex:
            return linear_effect(reading, equation, by_class[ket], by_class[bra], self._rows)

        return self._by_effects(effect, classes, error)

    def _by_effects(
        self, effect: Callable[[Homodyne, int, int], Complex], classes: Index, error: float
    ) -> list[Complex]:
        """`effect` takes a window, and the classes of the ket's branch and of the bra's."""
        density, rows = self._density, self._rows
        frames = density.frames

        def matrices(
            window: Homodyne, branches: tuple[Index, Index], levels: Index
        ) -> tuple[Complex, Index]:
            alike, first = equal_rows(np.column_stack([frames, classes]))
            change = into_one_frame(frames[first], 0j, rows, int(levels.max()))
            pairs, which = np.unique(alike[np.column_stack(branches)], axis=0, return_inverse=True)
            between = cache(lambda ket, bra: effect(window, ket, bra))
            each = [
                change[bra].conj().T @ between(*classes[first[[ket, bra]]]) @ change[ket]
                for ket, bra in pairs
            ]
            return np.array(each), which.ravel()

        density.window_matrices = matrices
        density.account.book(error)
        return [self._idled(density.closed(one), self._window.duration) for one in self._windows]

    def _terms(self) -> Terms:
        storages, resting = self._density.layout.storages, self._density.excursion.resting
        return list(joint_terms(self._equation, storages, resting, self._coupling))

    def _idled(self, spins: Complex, time: float) -> Complex:
        """Evolves the spins for this time beside an empty mode, if they interact while read."""
        if not self._density.excursion.interacts_while_read or not time:
            return spins
        size = len(self._density.layout.ket)
        idling = exponential(Generator(joint_generator(self._terms(), size)), time)
        return apply_maps([idling], spins.reshape(len(spins), -1)).reshape(spins.shape)

    def _integrated(self, levels: int) -> list[Complex]:
        density, window, layout = self._density, self._window, self._density.layout
        change = into_one_frame(density.frames, 0j, levels, density.blocks.most_levels)
        blocks = density.hermitian_blocks()
        matrices = (
            change[layout.ket, None] @ blocks @ change[layout.bra, None].conj().swapaxes(2, 3)
        )
        time = _emptying_time(window, levels, self._allowance / density.norm)
        time = window.duration if self._equation.fills_the_vacuum else time
        port = OpenPort(window.port, time, self._terms(), layout.mirror)
        basis, final = _converged(port, matrices.swapaxes(1, 2), window, self._allowance)
        density.account.book(self._allowance)
        closed = []
        for reading in self._windows:
            effect = basis.effect(reading, self._equation.noise.homodyne_efficiency)
            spins = np.einsum("emon,nm->oe", final, effect).reshape(-1, *layout.shape)
            closed.append(self._idled(spins[density.wanted], window.duration - time))
        return closed
