"""The step that rotates the spins while all the branches share one frame.

For a rotation that takes time, that frame is the origin, where `fock_rotations` gives its maps.
"""

import math
from functools import partial

import numpy as np

from gpg.engines.arithmetic.blocks import level_populations
from gpg.engines.arithmetic.cutoffs import LEVEL_STEP
from gpg.engines.arithmetic.kraus_sums import apply_bands
from gpg.engines.arithmetic.spin_steps import SpinStep, apply_steps
from gpg.engines.excursion import Excursion
from gpg.engines.kernel.density import Density
from gpg.engines.kernel.driver import Stretch
from gpg.engines.kernel.fock_rotations import dephasing_step, mode_bands, product_steps, timed_parts
from gpg.engines.spins.linear_maps import on_each_register
from gpg.engines.tolerance import REFRAMED, TIMED_ROTATION
from gpg.model.segments import Rotation, Segment
from gpg.model.terms import Form
from gpg.spin.operators import rotation

# Under these, the qubits are not independent of each other beside a given number of photons.
_JOINING_QUBITS = frozenset({Form.SPIN_INTERACTION, Form.COLLECTIVE_DEPHASING, Form.OTHER})


class RotationStep:
    """Beside n photons, every qubit turns by one 2×2 matrix."""

    def __init__(self, density: Density) -> None:
        self._density = density

    @staticmethod
    def qualifies(excursion: Excursion, stretch: Stretch) -> bool:
        if stretch.kind != "timed":
            return stretch.kind == "instant"
        driven = any(segment.displacement for segment in stretch.segments)
        return not driven and not excursion.equation.forms & _JOINING_QUBITS

    def play(self, stretch: Stretch) -> None:
        density, is_timed = self._density, stretch.kind == "timed"
        density.look_ahead(stretch.run)
        allowance = density.draw(stretch.work)
        if (
            density.frames[:, 1:].any()
            or (density.frames[:, 0] != density.frames[0, 0] * (not is_timed)).any()
        ):
            centre = 0j if is_timed else complex(np.dot(*density.means()))
            density.move_frames(centre, REFRAMED.frames * allowance)
            allowance *= REFRAMED.step
        (self._rotate_in_time if is_timed else self._rotate_at_once)(stretch.segments, allowance)

    def _apply(self, steps: list[SpinStep], allowance: float) -> None:
        """Plays the deferred dephasing and phases, and then these steps."""
        density, layout, equation = self._density, self._density.layout, self._density.equation
        diagonal = density.deferred_maps(equation.only([Form.COLLECTIVE_DEPHASING]))
        factors = on_each_register(diagonal, np.ones(layout.shape, complex)).ravel()
        dephasing = [
            dephasing_step(index, group, equation, time)
            for index, (register, group) in enumerate(layout.groups)
            if (time := density.idle_times[register]) * group.qubits
            and Form.DEPHASING in equation.forms
        ]
        density.clear_deferred()
        every = dephasing + steps
        density.take(
            *apply_steps(density.blocks, layout, factors, every, density.truncation, allowance)
        )

    def _rotate_at_once(self, segments: list[Segment], allowance: float) -> None:
        steps = []
        for index, (register, (qubits, offsets)) in enumerate(self._density.layout.groups):
            if turns := [turn for segment in segments if (turn := segment.rotations[register])]:
                product = np.eye(2, dtype=complex)
                for angle, phase in turns:
                    product = rotation(2, angle * (1 + offsets.rotation_angle), phase) @ product
                steps += product_steps(index, qubits, product[None])
        self._apply(steps, allowance)

    def _rotate_in_time(self, segments: list[Segment], allowance: float) -> None:
        density, layout = self._density, self._density.layout
        # Each register's first axis is taken to x, so that all the flips share their matrices.
        axes = [next((t.phase for s in segments if (t := s.rotations[r])), 0.0) for r in (0, 1)]
        about_x = []
        for segment in segments:
            data, ancilla = (
                turn and Rotation(turn.angle, round((turn.phase - axis + 1) % math.tau - 1, 12))
                for turn, axis in zip(segment.rotations, axes, strict=True)
            )
            about_x.append(segment._replace(rotations=(data, ancilla)))
        density.rotate_about_z([-axis for axis in axes])
        # Heating may raise the cutoff.
        levels = density.blocks.most_levels + LEVEL_STEP
        populations = np.abs(level_populations(density.blocks, layout.diagonal, levels)).sum(axis=0)
        spread, share = density.truncation.spread, TIMED_ROTATION.parts * allowance
        cut = [*timed_parts(layout, density.equation, tuple(about_x), populations, spread, share)]
        each, waiting = allowance / (len(cut) + bool(cut[-1].later)), list[SpinStep]()
        for part in cut:
            self._apply(waiting + part.earlier, TIMED_ROTATION.cutoff * each)
            self._play_the_mode_alone(part.segments, levels, TIMED_ROTATION.mode_channel * each)
            density.account.book(part.error)
            waiting = part.later
        if waiting:
            self._apply(waiting, TIMED_ROTATION.cutoff * each)
        density.rotate_about_z(axes)

    def _play_the_mode_alone(
        self, segments: tuple[Segment, ...], most: int, allowance: float
    ) -> None:
        density, layout, equation = self._density, self._density.layout, self._density.equation
        # A power of ten, so that flips share their bands.
        least = 10.0 ** math.floor(math.log10(allowance / density.norm / 10))
        bands, back = mode_bands(segments, density.excursion.resting, equation, most, least)
        old = density.blocks.heights[layout.diagonal]
        top = level_populations(density.blocks, layout.diagonal, most)[np.arange(len(old)), old - 1]
        heating = equation.total_rate(Form.HEATING) * sum(segment.duration for segment in segments)
        escaping = 2 * heating * old * np.abs(top)
        grown = (escaping > allowance / len(old)) & (old < most)
        escaped = escaping @ np.where(grown, (heating * most) ** LEVEL_STEP, 1)
        density.account.book(2 * least * density.norm + escaped)
        pull_back = partial(apply_bands, layout=layout, bands=back, levels=old)
        density.take(
            apply_bands(density.blocks, layout, bands, old + LEVEL_STEP * grown), pull_back
        )
