"""The step that plays an interval's Kraus operators on the density matrix."""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse

from gpg.arrays import Complex
from gpg.engines.arithmetic.blocks import Blocks, added, level_populations
from gpg.engines.arithmetic.kraus_sums import KrausFamily, KrausSum
from gpg.engines.excursion import Excursion
from gpg.engines.kernel.density import Density
from gpg.engines.kernel.driver import Stretch
from gpg.engines.kernel.frames import frames_at
from gpg.engines.kernel.jumps.intervals import KernelInterval, Resolution, allows_few_jumps, parts
from gpg.engines.kernel.jumps.kraus import KrausSet, kraus_set
from gpg.engines.kernel.jumps.spin_jumps import SpinJump, jump_matrix, spin_jumps
from gpg.engines.spins.layout import Layout
from gpg.engines.spins.storage import NO_QUBITS, joint_branches, on_axis
from gpg.engines.tolerance import ON_A_DENSITY, REFRAMED
from gpg.spin.channels import Sparse

# Branches this far from their frames are worth the work of moving those.
_OFF_CENTRE = 0.5


@lru_cache(maxsize=32)
def _jump_superoperator(layout: Layout, jumps: tuple[SpinJump, ...]) -> Sparse:
    """Sums these spin jumps' superoperators at their rates. With none, it is the identity."""
    each = []
    for jump in jumps:
        matrix = jump_matrix(layout.storages[jump.register], jump.group, jump.operator)
        each.append(jump.rate * on_axis(layout.shape, jump.register, matrix))
    return sparse.csr_array(sum(each) if each else sparse.eye_array(len(layout.ket)))


class KrausStep:
    """If a rotation follows, its last operators also lead into the one frame which that needs."""

    def __init__(self, density: Density) -> None:
        self._density, self._resolution = density, Resolution()

    @staticmethod
    def qualifies(excursion: Excursion, stretch: Stretch) -> bool:
        return stretch.kind == "unrotated" and allows_few_jumps(excursion.equation)

    def play(self, stretch: Stretch) -> None:
        density, equation, layout = self._density, self._density.equation, self._density.layout
        density.look_ahead(stretch.run)
        allowance = density.draw(stretch.work)
        if (centres := self._branch_centres()) is not None:
            density.move_frames(centres, REFRAMED.frames * allowance)
            allowance *= REFRAMED.step
        jumps = spin_jumps(layout.storages, equation) * stretch.with_spins
        interval = KernelInterval(
            tuple(stretch.segments), density.branches, (1.0, 1.0), equation, stretch.with_spins,
            jumps, density.truncation.spread, self._resolution, mixed=True,
        )  # fmt: skip
        for kraus, left, is_last in parts(interval, density, allowance, kraus_set):
            density.account.book(kraus.error)
            self._apply_jumps(kraus, left)
            self._apply_evolution(kraus, stretch.following if is_last else None, left)
        for register, storage in enumerate(layout.storages if stretch.with_spins else ()):
            precession = joint_branches((storage, NO_QUBITS)).precession(equation)
            density.phases[register] = density.phases[register] - precession * stretch.duration
            density.idle_times[register] += stretch.duration

    def _branch_centres(self) -> Complex | None:
        """Returns a centre for each branch, if they share a frame and leaving it is worthwhile.

        The centres are linear in the registers' Jz, so that jumps between them stay short.
        """
        density = self._density
        if (density.frames != density.frames[0]).any():
            return None
        (shares, means), m = density.means(), density.branches.by_register
        best, least = None, shares @ np.abs(means - density.frames[:, 0]) ** 2
        for slopes in (m.sum(axis=0, keepdims=True), m):
            slopes = slopes - (slopes @ shares)[:, None]
            moments = slopes * shares @ slopes.T + 0.01 * np.eye(len(slopes))
            centres = shares @ means + np.linalg.solve(moments, slopes * shares @ means) @ slopes
            distance = shares @ np.abs(means - centres) ** 2 + len(slopes) * _OFF_CENTRE**2
            best, least = (centres, distance) if distance < least else (best, least)
        return best

    def _apply_jumps(self, kraus: KrausSet, allowance: float) -> None:
        """Applies exp(J) term by term, until the rest is within the allowance."""
        if not kraus.jumps:
            return
        density, layout, account = self._density, self._density.layout, self._density.account
        families = [
            KrausFamily(_jump_superoperator(layout, jump_set.jumps), operators, jump_set.source)
            for jump_set, operators, _, _ in kraus.jumps
        ]
        jumps = KrausSum(families, layout, kraus.series.classes, density.blocks.precision)
        repetition, previous = kraus.series.repetition, math.inf
        limit = account.error + (ON_A_DENSITY.jump_cutoffs + ON_A_DENSITY.later_jumps) * allowance
        terms, pull_backs = [density.blocks], []
        for order in range(1, 100):
            share = ON_A_DENSITY.jump_cutoffs * allowance / 2**order
            term, pull_back = jumps.apply(terms[-1], density.truncation, share, 1 / order)
            terms.append(term)
            pull_backs.append(pull_back)
            chance = abs(level_populations(term, layout.diagonal, term.most_levels).sum())
            repetition, previous = max(repetition, order * chance / (previous + 1e-300)), chance
            # All later orders together bring less than twice the next.
            if (left_out := 2 * chance * repetition / (order + 1)) <= limit - account.error:
                break

        def by_horner(observables: Blocks) -> Blocks:
            inner = observables
            for undo in reversed(pull_backs):
                inner = added(layout, observables, undo(inner))
            return inner

        account.book(left_out)
        density.take(added(layout, *terms), by_horner)

    def _apply_evolution(self, kraus: KrausSet, following: str | None, allowance: float) -> None:
        density, layout, allowance = (
            self._density,
            self._density.layout,
            ON_A_DENSITY.evolution * allowance,
        )
        classes, decay, final = kraus.series.classes, kraus.series.spin_decay, kraus.evolution
        density.frames = kraus.series.frames
        if following in ("timed", "instant"):
            centre = 0j if following == "timed" else complex(np.dot(*density.means()))
            frames = density.frames[np.unique(classes, return_index=True)[1]]
            centres = np.full(len(frames), centre)
            final = (
                density.change_of_frames(frames, centres, classes, allowance, len(final[0])) @ final
            )
            density.frames = frames_at(centre, len(density.frames))
        density.apply_operators(final, classes, decay[layout.ket] * decay[layout.bra], allowance)
