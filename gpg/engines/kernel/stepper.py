"""Integrates one segment, choosing the step and the cutoff to fit an error allowance."""

import math
from functools import partial

import numpy as np

from gpg.arrays import Complex, Index, Real
from gpg.engines.kernel.loops import measure, runge_kutta
from gpg.engines.kernel.motion import Motion
from gpg.engines.kernel.space import occupied
from gpg.engines.kernel.state import ROUNDING, JointState, beyond_the_edge
from gpg.engines.limits import MOST_STEPS, too_many_steps
from gpg.progress import advance, stage

# Dormand and Prince's pair of orders 5 and 4. The last rows give the step and its error.
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1])
_MOMENTS = np.array([0, 1, 2, 3, 4, 5, 5])
_FIFTH_ORDER = [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0]
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        _FIFTH_ORDER,
        _FIFTH_ORDER,
        [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    ]
)
# On exp(iωt) the estimate exceeds the true error while a step spans fewer radians than this.
_RESOLVED_RADIANS = 7.0
# How far it can fall short once the oscillation is wholly missed.
_WORST_SHORTFALL = 30.0
_FIRST_TRY_STEPS = 30


def _active_blocks(state: JointState, motion: Motion, squares: Real, allowance: float) -> Index:
    """Leaves out the blocks that stay negligible throughout, and books what they could hold."""
    space = state.space
    if motion.turning:
        return space.chains_of(occupied(squares), motion.turning)
    bound = arriving = np.sqrt(squares.max(axis=1))
    exposure = motion.jump_rate * motion.segment.duration
    qubits = sum(storage.qubits for storage in space.storages)
    for jumps in range(1, 2 * qubits + 1 if motion.relaxing else 0):
        arriving = space.feeding @ arriving * (exposure / jumps)
        bound = bound + arriving
        if arriving.sum() < 1e-3 * allowance and exposure * qubits < 0.5:
            # All later jumps together bring less than these did.
            state.error += float(arriving.sum())
            break
    order = np.argsort(bound)
    # A block counts with its adjoint, or on the diagonal with its trace and the normalisation.
    cost = np.cumsum(bound[order] * (2 + space.diagonal[order]))
    dropped = int(np.searchsorted(cost, allowance, side="right"))
    if dropped:
        state.error += float(cost[dropped - 1])
        state.blocks[order[:dropped]] = 0
    return np.sort(order[dropped:])


def _step_back(motion: Motion, frames: Complex, start: float, step: float, seen: Real) -> Real:
    # The path is laid out forwards, with the adjoint's stages at the mirrored times.
    generator = motion.step(frames, start, step, 1 - _NODES[::-1], adjoint=True)
    # The last stage serves only the error estimate.
    moments, tableau = len(_NODES) - 1 - _MOMENTS[:-1], step * _TABLEAU[:, :-1]
    active = motion.space.chains_of(occupied(seen), motion.turning)
    return seen + runge_kutta(seen, *generator, active, tableau, moments)[0]


@stage("pulse")
def integrate(state: JointState, motion: Motion, allowance: float, stride: float) -> float:
    """Advances the state through the segment.

    `stride` is the first step to try, in radians of the fastest beat. Returns the next one's.
    """
    duration, space = motion.segment.duration, state.space
    if motion.terms is None:
        state.frames = motion.path(state.frames, motion.segment, np.ones(1))[0]
        return stride
    limit, floor = state.error + allowance, ROUNDING * state.norm

    def needed(branch_norms: Real) -> int:
        if not motion.spreads:
            return 1
        return motion.expected_levels(state.frames, branch_norms, allowance / 4)

    squares = state.refit(allowance / 10, int(motion.spreads), needed)
    active = _active_blocks(state, motion, squares, allowance / 10)
    beat = motion.fastest_beat(state.frames, state.levels) + 1 / duration
    elapsed, trial = 0.0, max(stride / beat, duration / _FIRST_TRY_STEPS)
    while elapsed < duration:
        remaining = duration - elapsed
        trial = min(trial, motion.longest_step(state.frames, state.levels))
        steps_left = max(1, math.ceil(remaining / trial - 0.05))
        step = remaining / steps_left
        if steps_left > MOST_STEPS:
            raise too_many_steps(duration)
        allowed = max((limit - state.error) / steps_left, floor)
        generator = motion.step(state.frames, elapsed, step, _NODES, adjoint=False)
        path = generator[0].frames
        change, estimate = runge_kutta(state.blocks, *generator, active, step * _TABLEAU, _MOMENTS)
        radians = motion.fastest_beat(path, state.levels) * step
        step_error = space.norm(measure(estimate)[0])
        step_error *= min(max(1.0, radians / _RESOLVED_RADIANS), _WORST_SHORTFALL)
        if not math.isfinite(step_error):
            trial = step / 10
            continue
        trial = step * min(4.0, max(0.1, 0.9 * (0.6 * allowed / (step_error + 1e-300)) ** 0.25))
        if step_error > 0.7 * allowed:
            continue
        cut_error = 0.0
        if motion.spreads:
            _, traces, by_level = measure(change)
            # What leaps clean over the last levels shows only as lost trace.
            lost = float(np.abs(space.diagonal @ traces).max())
            cut_error = max(beyond_the_edge(by_level), lost)
            if (
                step_error + cut_error > allowed
                and max(beyond_the_edge(by_level), lost / 50) > floor / 4
            ):
                state.grow()
                continue
        state.tape.append(partial(_step_back, motion, state.frames, elapsed, step))
        advance(step, of=float(duration))
        state.blocks += change
        state.frames = path[-1]
        state.error += step_error + cut_error
        elapsed = duration if steps_left == 1 else elapsed + step
    # A pulse that one step covered says little of the step that a longer one allows.
    return max(trial * beat, stride if step == duration <= trial else 0)
