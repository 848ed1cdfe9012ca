"""The step that plays any segments under any terms, with each branch in its own frame."""

import math
from functools import lru_cache, partial

import numpy as np

from gpg.arrays import Complex, Real
from gpg.engines.arithmetic.blocks import Blocks
from gpg.engines.arithmetic.fock import Operators, coherent_reach
from gpg.engines.arithmetic.kraus_sums import apply_bands
from gpg.engines.arithmetic.sandwiches import Generator, Sandwich, SandwichSum
from gpg.engines.excursion import Excursion
from gpg.engines.kernel.density import Density
from gpg.engines.kernel.driver import Stretch
from gpg.engines.kernel.frames import displaced
from gpg.engines.kernel.general.liouvillian import Liouvillian, hop_reach
from gpg.engines.kernel.general.runge_kutta import (
    cutoff_error,
    grow,
    integrate,
    make_uniform,
    norm_gain,
    refit,
)
from gpg.engines.spins.layout import Layout
from gpg.engines.spins.maps import exact_half_turns, rotation_maps, spin_maps
from gpg.engines.spins.near_flips import flip_error
from gpg.engines.spins.storage import on_axis
from gpg.engines.tolerance import NEAR_FLIP, REFRAMED
from gpg.model.brightness import NEARLY_A_FLIP
from gpg.model.pulses import half_turns
from gpg.model.segments import Rotation, Segment
from gpg.model.terms import Equation, Form

# A state that Kerr or dephasing smears over more than this angle is better held about the origin.
_RADIANS_IN_A_FRAME = 1.0


class GeneralStep:
    """Runge-Kutta integration, and then the rotations, which its frames have followed."""

    def __init__(self, density: Density) -> None:
        self._density, self._stride = density, math.inf

    @staticmethod
    def qualifies(excursion: Excursion, stretch: Stretch) -> bool:
        return bool(stretch.segments)

    def play(self, stretch: Stretch) -> None:
        self._density.truncation.spread = math.inf
        for segment in stretch.segments:
            if segment.duration or any(segment.rotations):
                self._play(segment, stretch.with_spins, self._density.draw(1))
            else:
                self._density.frames = displaced(self._density.frames, segment.displacement)

    def _play(self, segment: Segment, with_spins: bool, allowance: float) -> None:
        density, excursion = self._density, self._density.excursion
        turns = {r: turn for r, turn in enumerate(segment.rotations) if turn}
        # Only a register that interacts meanwhile must be integrated while it is rotated.
        turning = [r for r in turns if excursion.entangles(segment, r)]
        # Played about x, rotations about all axes share their terms.
        symmetric = density.equation.is_symmetric_about_z
        axes = [turns[r].phase * (symmetric or r in turning) if r in turns else 0 for r in (0, 1)]
        data, ancilla = (
            turn and Rotation(turn.angle, turn.phase - axis)
            for turn, axis in zip(segment.rotations, axes, strict=True)
        )
        segment = segment._replace(rotations=(data, ancilla))
        density.rotate_about_z([-axis for axis in axes])
        _phases_into_frames(density)
        mixing = [r for r in turns if not _is_whole_half_turns(density, segment, r, r in turning)]
        allowance /= max(1, bool(segment.duration) + len(mixing))
        if segment.duration:
            idle = [r for r in excursion.involved if with_spins and r not in turns]
            seen = {r: 0.0 if symmetric else axes[r] for r in turning}
            self._integrate(segment, {**dict.fromkeys(idle), **seen}, allowance)
        for register, turn in turns.items():
            if register in mixing:
                _rotate(density, segment, register, register in turning, allowance)
            elif round(turn.angle / math.pi) % 2:
                density.flip(register, turn.phase - axes[register])
        density.rotate_about_z(axes)

    def _integrate(self, segment: Segment, axes: dict[int, float | None], allowance: float) -> None:
        density, equation = self._density, self._density.equation
        if any(axis is not None for axis in axes.values()):
            density.map_spins()
        under = partial(Liouvillian, density.layout, density.excursion.resting)
        liouvillian = under(equation, segment, axes)
        if not segment.displacement and _origin_is_nearer(density, liouvillian, allowance):
            density.move_frames(0, REFRAMED.frames * allowance)
            allowance *= REFRAMED.step
        at_rest = not segment.displacement and not density.frames[:, 0].any()
        if liouvillian.dephasing and at_rest and Form.OTHER not in equation.forms:
            # About the origin it commutes with all else, and would only make the steps short.
            _dephase_mode(density, liouvillian.dephasing * segment.duration)
            liouvillian = under(equation.only(set(Form) - {Form.MODE_DEPHASING}), segment, axes)
        self._stride = integrate(density, liouvillian, allowance, self._stride)
        for register, axis in axes.items():
            if axis is None and equation.commutes_with_dephasing:
                density.idle_times[register] += segment.duration


def _phases_into_frames(density: Density) -> None:
    """Moves the deferred phases into the frames, where every term sees them at no cost."""
    density.frames = density.frames.copy()
    density.frames[:, 2] += np.add.outer(*density.phases).ravel()
    density.phases = [0 * phases for phases in density.phases]


def _is_whole_half_turns(density: Density, segment: Segment, register: int, nominal: bool) -> bool:
    turn, storage = segment.rotations[register], density.layout.storages[register]
    assert turn is not None
    if nominal:
        return half_turns(turn.angle) is not None
    return exact_half_turns(segment, register, storage, density.equation) is not None


def _dephase_mode(density: Density, exposure: float) -> None:
    """Scales each <n|block|n'> by exp(-exposure (n - n')²)."""
    layout, n = density.layout, np.arange(density.blocks.most_levels)
    bands = np.exp(-exposure * np.subtract.outer(n, n) ** 2 + 0j)[None]
    levels = density.blocks.heights[layout.diagonal]
    dephased = partial(apply_bands, layout=layout, bands=bands, levels=levels)
    density.take(dephased(density.blocks), dephased)


def _origin_is_nearer(density: Density, liouvillian: Liouvillian, allowance: float) -> bool:
    """Whether the state spreads so far around the origin that a frame there serves better."""
    time, levels = liouvillian.segment.duration, density.blocks.most_levels
    photons = np.abs(density.frames[:, 0]) ** 2
    # Both reach five standard deviations.
    smear = liouvillian.strongest_kerr * time * (5 * math.sqrt(photons.max()) + 10 + levels)
    smear += 5 * math.sqrt(2 * liouvillian.dephasing * time)
    if smear > _RADIANS_IN_A_FRAME:
        return bool(photons.any())
    if liouvillian.turning or not liouvillian.hops or liouvillian.strongest_chi * time < 1:
        return False
    norms = np.sqrt(density.means()[0]) * density.norm
    at_origin = coherent_reach(photons, norms, REFRAMED.frames * allowance)
    return at_origin + levels < liouvillian.expected_levels(density.frames, norms, allowance)


def _rotate(
    density: Density, segment: Segment, register: int, nominal: bool, allowance: float
) -> None:
    """Rotates a register with its noise, or only by the `nominal` angle if that is integrated."""
    turn, storage = segment.rotations[register], density.layout.storages[register]
    assert turn is not None
    near = abs(math.remainder(turn.angle, math.pi)) <= NEARLY_A_FLIP
    if near and (storage.exact_rotations or not nominal):
        pulse = Segment(0.0, rotations=segment.rotations) if nominal else segment
        if _nearly_flip(density, register, pulse, allowance):
            return
    density.move_frames(density.enclosing_centre(allowance), allowance)
    if nominal:
        density.map_spins(register, rotation_maps(storage, turn, nominal=True))
    else:
        density.map_spins(register, spin_maps([segment], register, storage, density.equation))


@lru_cache(maxsize=64)
def _flip_errors(
    layout: Layout, register: int, segment: Segment, equation: Equation, decade: int
) -> tuple[SandwichSum, float] | None:
    found = flip_error(layout.storages[register], register, segment, equation, 10.0**decade)
    if found is None:
        return None
    return SandwichSum(layout, [Sandwich(on_axis(layout.shape, register, found[0]))]), found[1]


def _between_frames(terms: SandwichSum, frames: Complex, levels: int, blocks: Blocks) -> Blocks:
    identity = np.ones((1, 1, len(frames), 1, 1), dtype=complex)
    operators = Operators(frames[None], identity, terms.operators)
    generator = Generator(terms, operators, terms.coefficients(np.ones((1, 1))))
    return generator.applied(blocks.uniform(levels, terms.fed_by(blocks.occupied())))


def _nearly_flip(density: Density, register: int, segment: Segment, allowance: float) -> bool:
    """Plays a rotation about x close to a multiple of π, with each branch in its own frame.

    Returns False, having done nothing, where that is no saving.
    """
    layout, gain = density.layout, norm_gain(density.layout)
    # A power of ten, so that flips share their matrices.
    decade = math.floor(math.log10(NEAR_FLIP.small_elements * allowance / gain / density.norm))
    errors = _flip_errors(layout, register, segment, density.equation, max(-14, min(-3, decade)))
    if errors is None:
        return False
    density.map_spins()
    if (turn := segment.rotations[register]) and round(turn.angle / math.pi) % 2:
        density.flip(register)
    (terms, left_out), frames, limit = errors, density.frames, NEAR_FLIP.cutoff * allowance / gain

    def needed(norms: Real) -> int:
        return 2 + hop_reach(terms, np.ones((1, 1)), frames[None, :, 0], norms, limit)

    make_uniform(density, refit(density, NEAR_FLIP.first_cutoff * allowance, 2, needed)[0])
    while True:
        levels = density.blocks.most_levels
        after = _between_frames(terms, frames, levels, density.blocks)
        edge, lost = cutoff_error(layout, after, density.blocks)
        # The elements left out, and rounding, lose trace too, which no cutoff mends.
        if edge <= limit and lost <= max(allowance, 1e-12):
            break
        grow(density)
    # The adjoint is laid out only if it is used.
    density.take(after, lambda seen: _between_frames(terms.adjoint, frames, levels, seen))
    density.account.book(gain * (max(edge, lost) + left_out * density.norm))
    return True
