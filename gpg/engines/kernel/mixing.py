"""Operations on the spins that move weight between branches, and so between frames."""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse

from gpg.arrays import Complex, Real
from gpg.engines.kernel.fock import COEFFICIENTS, Operators, operator_matrices
from gpg.engines.kernel.frames import frames_at
from gpg.engines.kernel.loops import measure, sum_of_sandwiches
from gpg.engines.kernel.rotating_frame import flip_error
from gpg.engines.kernel.space import Space, occupied, pack, unpack
from gpg.engines.kernel.state import ROUNDING, JointState, beyond_the_edge
from gpg.engines.kernel.terms import Family, Terms
from gpg.engines.linear_maps import SpinMap, on_each_register
from gpg.model.device import Environment
from gpg.model.segments import Segment

# Up to this size, a register's maps are faster as one dense matrix.
_ONE_MATRIX_ELEMENTS = 600


def _transformed(blocks: Real, terms: Terms, frames: Complex) -> Real:
    identity = np.zeros((1, 1, len(frames), COEFFICIENTS), dtype=complex)
    identity[..., 0] = 1
    matrices = operator_matrices(Operators(frames[None], identity, terms.table), 0, blocks.shape[2])
    return sum_of_sandwiches(blocks, matrices, terms.sandwiches(), terms.fed_by(occupied(blocks)))


def _transfer(state: JointState, terms: Terms, new_frames: Complex, allowance: float) -> None:
    """Applies the terms, with as many levels as the result needs."""
    frames = np.concatenate([new_frames, state.frames])
    exchanged = np.concatenate([state.frames, new_frames])
    allowance = max(allowance, ROUNDING * state.norm)
    state.refit(
        allowance / 4, 2, lambda norms: 2 + terms.reach(frames[None, :, 0], norms, allowance)
    )
    traces = state.space.diagonal @ measure(state.blocks)[1]
    while True:
        blocks = _transformed(state.blocks, terms, frames)
        _, new_traces, by_level = measure(blocks)
        lost = float(np.abs(state.space.diagonal @ new_traces - traces).max())
        # The channel's own dropped elements and rounding lose trace too, which no cutoff mends.
        if beyond_the_edge(by_level) <= allowance / 2 and lost <= max(allowance, 1e-12):
            break
        state.grow()
    state.blocks, state.frames = blocks, new_frames
    state.error += max(beyond_the_edge(by_level), lost)
    state.tape.append(lambda seen: _transformed(seen, terms.adjoint, exchanged))


@lru_cache(maxsize=16)
def _reframing(space: Space) -> Terms:
    return Terms(space, [Family([sparse.eye_array(len(space.ket))])], moves_frames=True)


def share_frame(state: JointState, amplitude: complex, allowance: float) -> None:
    """Puts every branch in the one frame."""
    frames = frames_at(amplitude, len(state.frames))
    if not np.array_equal(frames, state.frames):
        _transfer(state, _reframing(state.space), frames, allowance)


def _mapped(
    blocks: Real, maps: list[list[SpinMap]], spaces: tuple[Space, Space], adjoint: bool
) -> Real:
    before, after = spaces
    whole = before.unfold(unpack(blocks))
    columns = whole.reshape(len(whole), -1)

    def images(rows: Complex) -> Complex:
        mapped = on_each_register(maps, rows.reshape(-1, *before.shape), adjoint)
        return mapped.reshape(len(rows), -1).T[after.kept]

    if len(whole) <= min(_ONE_MATRIX_ELEMENTS, columns.shape[1] / 4):
        mapped = images(np.eye(len(whole), dtype=complex)) @ columns
    else:
        mapped = images(columns.T)
    return pack(mapped.reshape(-1, *whole.shape[1:]))


def map_spins(state: JointState, maps: list[list[SpinMap]], after: Space | None = None) -> None:
    """Each register's maps, which must keep every weight unless the branches share a frame."""
    if any(maps):
        spaces = state.space, after or state.space
        state.blocks, state.space = _mapped(state.blocks, maps, spaces, False), spaces[1]
        state.tape.append(lambda seen: _mapped(seen, maps, spaces[::-1], True))


def rotate_about_z(state: JointState, register: int, angle: float) -> None:
    """exp(-i angle Jz) only changes the frames' phases."""
    state.frames = state.frames.copy()
    state.frames[:, 2] -= angle * state.space.projections[register]


def flip(state: JointState, register: int) -> None:
    """An exact π rotation about x takes |m> to |-m>, and its frame goes with it."""
    space = state.space
    by_register = state.frames.reshape(*(len(storage.m) for storage in space.storages), -1)
    state.frames = np.flip(by_register, register).reshape(state.frames.shape).copy()
    order = space.storages[register].flipped
    slots = space.slot.reshape(space.shape).take(order, register).ravel()[space.kept]

    def permuted(blocks: Real) -> Real:
        levels, mirrored = blocks.shape[2], slots < 0
        out = np.empty_like(blocks)
        out[~mirrored], sources = blocks[slots[~mirrored]], blocks[~slots[mirrored]]
        out[mirrored, ..., :levels] = sources[..., :levels].swapaxes(2, 3)
        out[mirrored, ..., levels:] = -sources[..., levels:].swapaxes(2, 3)
        return out

    state.blocks = permuted(state.blocks)
    state.tape.append(permuted)


@lru_cache(maxsize=64)
def _flip_errors(
    space: Space, register: int, segment: Segment, environment: Environment, decade: int
) -> tuple[Terms, float] | None:
    found = flip_error(space.storages[register], register, segment, environment, 10.0**decade)
    return found and (Terms(space, [Family([space.on_register(register, found[0])])]), found[1])


def nearly_flip(
    state: JointState, register: int, segment: Segment, environment: Environment, allowance: float
) -> bool:
    """An uncoupled rotation about x close to whole half turns: most weight stays in its frame.

    Returns False, having done nothing, where that is no saving.
    """
    decade = max(-14, min(-3, math.floor(math.log10(allowance / 4 / max(state.norm, allowance)))))
    if (errors := _flip_errors(state.space, register, segment, environment, decade)) is None:
        return False
    if (turn := segment.rotations[register]) and round(turn.angle / math.pi) % 2:
        flip(state, register)
    state.error += errors[1] * state.norm
    _transfer(state, errors[0], state.frames, 0.75 * allowance)
    return True
