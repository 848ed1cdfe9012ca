"""The general step as a `Follower`, for time traces."""

from copy import copy
from functools import cache
from typing import Self

import numpy as np

from gpg.arrays import Complex
from gpg.engines.arithmetic.fock import Operators, operator_matrices
from gpg.engines.closed_form.follower import fock_levels, weighted_blocks
from gpg.engines.excursion import Action, Excursion
from gpg.engines.kernel.density import Density, ExactStep
from gpg.engines.kernel.driver import drive, stretches_of, total_work
from gpg.engines.kernel.frames import into_one_frame
from gpg.engines.kernel.general.steps import GeneralStep
from gpg.engines.kernel.polynomials import coefficients, displaced_polynomials
from gpg.engines.spins.linear_maps import on_each_register
from gpg.engines.tolerance import Account
from gpg.model.pulses import Reset
from gpg.model.terms import NUMBER, A
from gpg.runtime.jit import interruptible


class KernelFollower:
    """Half of the tolerance is left for a fork."""

    def __init__(self, spins: Complex, excursion: Excursion, tolerance: float) -> None:
        account = Account(tolerance / 2, total_work(excursion))
        self._follow(Density(excursion, spins[None], account, cautious=True).fork(account))

    def _follow(self, density: Density) -> None:
        self._density, self._steps = density, (ExactStep(density), GeneralStep(density))

    @property
    def error(self) -> float:
        return self._density.error

    @interruptible()
    def act(self, action: Action, with_spins: bool) -> None:
        excursion = self._density.excursion
        drive(excursion, self._steps, list(stretches_of(excursion, [(action, with_spins)])))

    def open_port(self, port: float) -> None:
        self._density.excursion = self._density.excursion.with_open_port(port)

    def fork(self, segments: int) -> Self:
        other, spent = copy(self), self._density.account
        account = Account(spent.error + spent.tolerance, segments)
        account.book(spent.error)
        other._follow(self._density.fork(account))
        return other

    def spins(self) -> Complex:
        return np.asarray(self._density.closed(Reset())[0])

    def moments(self) -> tuple[complex, float]:
        frames, densities = self._density.frames[None].copy(), self._density.densities()
        table = np.array([(kind, b, b) for kind in (0, 1) for b in range(len(densities))])
        polynomials = displaced_polynomials(coefficients(A, NUMBER), frames)
        matrices = operator_matrices(Operators(frames, polynomials, table), 0, densities.shape[1])
        amplitude, photons = np.einsum(
            "kbmn,bnm->k", matrices.reshape(2, *densities.shape), densities
        )
        return amplitude, photons.real

    def mode(self, weights: Complex) -> Complex:
        density, layout = self._density, self._density.layout
        weights = on_each_register(density.deferred_maps(), weights.conj(), True).conj()
        matrices, held = density.blocks.matrices()[:, 0], density.blocks.most_levels
        levels = fock_levels(density.frames[:, 0], held)

        @cache
        def basis(branch: int) -> Complex:
            return np.asarray(into_one_frame(density.frames[[branch]], 0j, levels, held)[0])

        def block(element: int) -> Complex:
            left, right = basis(layout.ket[element]), basis(layout.bra[element])
            return np.asarray(left @ matrices[element] @ right.conj().T)

        return weighted_blocks(weights, levels, block)
