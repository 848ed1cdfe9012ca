"""Integrates one segment, choosing the step and the cutoff to fit an error allowance.

Errors are Frobenius norms here, summed over the sectors of total spin.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from gpg.arrays import Complex, Real
from gpg.engines.arithmetic.blocks import CUTOFF_DRIVERS, Blocks, level_populations
from gpg.engines.arithmetic.cutoffs import round_up
from gpg.engines.arithmetic.sandwiches import NOT_HERMITIAN, measure, runge_kutta
from gpg.engines.kernel.density import Density
from gpg.engines.kernel.general.liouvillian import Liouvillian
from gpg.engines.limits import MOST_STEPS, too_many_steps
from gpg.engines.spins.layout import Layout
from gpg.engines.tolerance import ROUNDING, RUNGE_KUTTA_STEP, SEGMENT
from gpg.progress import advance, stage
from gpg.runtime.memory import require_memory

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
# The state, seven slopes, and the temporaries of a step.
_COPIES = 14


def working_bytes(matrices: float, branches: int, levels: float) -> float:
    """Estimates the memory for the blocks, and for some fifty mode operators a branch."""
    return 16.0 * levels**2 * (_COPIES * matrices + 50 * branches)


def beyond_the_edge(level_squares: Real) -> float:
    """The norm that would lie past the cutoff, from the squared norms of the last levels.

    The last level alone could be empty by parity, so the one before is extrapolated too.
    """
    last, second, *earlier = np.sqrt(level_squares[:-5:-1])
    return float(last + second * min(1.0, second / max(*earlier, 1e-300)))


def norm_gain(layout: Layout) -> float:
    """Bounds how much an error grows when the branches of one weight are summed over."""
    return math.sqrt(math.prod(len(s.m) / (s.qubits + 1) for s in layout.storages))


def _norm(layout: Layout, squares: Real) -> float:
    """The largest norm of any operator, from squared norms by (element, operator)."""
    sectors = layout.sector[layout.row]
    return max(float(np.sqrt(np.bincount(sectors, column)).sum()) for column in squares.T)


def branch_norms(layout: Layout, squares: Real) -> Real:
    """The norm of all the elements that each branch takes part in."""
    return np.sqrt(np.bincount(layout.ket, squares.max(axis=1), layout.branch_count)) + 1e-300


def make_uniform(density: Density, levels: int, held: NDArray[np.bool_] | None = None) -> None:
    """Gives these elements, by default those that it has, the same number of levels."""
    blocks, levels = density.blocks, round_up(levels)
    held = blocks.heights > 0 if held is None else held
    needed = working_bytes(held.sum() * blocks.batch, len(density.frames), levels)
    require_memory(needed, CUTOFF_DRIVERS)
    if (uniform := blocks.uniform(levels, held)) is not blocks:
        density.take(uniform, partial(Blocks.cut_to, levels=blocks.most_levels))


def grow(density: Density) -> None:
    make_uniform(density, 1 + density.blocks.most_levels * 7 // 6)


def refit(
    density: Density, allowance: float, guard: int, at_least: Callable[[Real], int]
) -> tuple[int, Real]:
    """Chooses a cutoff: the occupied levels plus `guard`, or `at_least(norms)` if that is more.

    It books the error of that cutoff, and gives the squared norms by (element, operator) too.
    """
    layout, most = density.layout, density.blocks.most_levels
    make_uniform(density, most)
    squares, _, by_level = measure(density.blocks)
    populations = np.abs(level_populations(density.blocks, layout.diagonal, most).sum(axis=0))
    tails = np.sqrt(np.cumsum(by_level[::-1])) + np.cumsum(populations[::-1])
    cost_of_cut = norm_gain(layout) * np.append(tails[::-1], 0.0)
    occupied = max(1, int(np.argmax(cost_of_cut <= allowance)))
    levels = round_up(max(occupied + guard, at_least(branch_norms(layout, squares))))
    density.account.book(cost_of_cut[min(levels, most)])
    return levels, squares


def _active_elements(
    density: Density, liouvillian: Liouvillian, levels: int, squares: Real, allowance: float
) -> NDArray[np.bool_]:
    """Leaves out the elements that stay negligible throughout, and books what they could hold."""
    assert liouvillian.terms is not None
    layout, bound = density.layout, np.sqrt(squares.max(axis=1))
    linked = liouvillian.terms.linked_to(bound > 0)
    if liouvillian.turning:
        return linked
    feeding = liouvillian.feeding(density.frames, levels) * liouvillian.segment.duration
    if (exposure := float(feeding.sum(axis=0).max())) > 5:
        return linked
    arriving, jumps = bound, 0
    # From then on, all later jumps together bring less than the last did.
    while arriving.sum() > 1e-3 * allowance or jumps < 2 * exposure - 1:
        jumps += 1
        arriving = feeding @ arriving / jumps
        bound = bound + arriving
    order = np.argsort(bound)
    # On the diagonal, an element counts with its trace and with the normalisation.
    costs = norm_gain(layout) * bound * np.where(layout.row == layout.column, 3, 1)
    active = np.ones(len(bound), dtype=bool)
    active[order[: np.searchsorted(np.cumsum(costs[order]), allowance, side="right")]] = False
    active = layout.with_populations(active & linked)
    density.account.book(costs[~active].sum() + arriving.sum())
    return active


def _step_back(
    liouvillian: Liouvillian, frames: Complex, start: float, step: float, levels: int, seen: Blocks
) -> Blocks:
    assert liouvillian.terms is not None
    # The path is laid out forwards, with the adjoint's stages at the mirrored times.
    generator = liouvillian.generator(frames, start, step, 1 - _NODES[::-1], adjoint=True)
    # The last stage serves only the error estimate.
    moments, tableau = len(_NODES) - 1 - _MOMENTS[:-1], step * _TABLEAU[:, :-1]
    seen = seen.uniform(levels, liouvillian.terms.linked_to(seen.occupied()))
    change = runge_kutta(seen, generator, NOT_HERMITIAN, tableau, moments)[0]
    return seen._replace(values=seen.values + change.values)


def cutoff_error(layout: Layout, new: Blocks, old: Blocks | None = None) -> tuple[float, float]:
    """The norm past the last level, and the trace lost by what leapt clean over it.

    Without the `old` blocks, the new ones are a change.
    """
    _, traces, by_level = measure(new)
    traces = traces if old is None else traces - measure(old)[1]
    return beyond_the_edge(by_level), float(np.abs(traces[layout.diagonal].sum(axis=0)).max())


@stage("pulse")
def integrate(density: Density, liouvillian: Liouvillian, allowance: float, stride: float) -> float:
    """Advances the density through the segment.

    `stride` is the first step to try, in radians of the fastest beat. Returns the next one's.
    """
    segment, layout, account = liouvillian.segment, density.layout, density.account
    if liouvillian.terms is None:
        density.frames = liouvillian.motion.along(density.frames, segment, np.ones(1))[0][0]
        return stride
    duration, gain, limit = segment.duration, norm_gain(layout), account.error + allowance
    floor, mirror = (
        ROUNDING * density.norm,
        layout.mirror if density.is_hermitian else NOT_HERMITIAN,
    )

    def needed(norms: Real) -> int:
        least = RUNGE_KUTTA_STEP.cutoff * SEGMENT.steps * allowance / gain
        return liouvillian.spreads and liouvillian.expected_levels(density.frames, norms, least)

    levels, squares = refit(density, SEGMENT.first_cutoff * allowance, liouvillian.spreads, needed)
    rare = SEGMENT.rare_elements * allowance
    make_uniform(density, levels, _active_elements(density, liouvillian, levels, squares, rare))
    beat = liouvillian.fastest_beat(density.frames, levels) + 1 / duration
    elapsed, trial = 0.0, max(stride / beat, duration / _FIRST_TRY_STEPS)
    while elapsed < duration:
        blocks, frames, remaining = density.blocks, density.frames, duration - elapsed
        trial = min(trial, liouvillian.longest_step(frames, blocks.most_levels))
        steps_left = max(1, math.ceil(remaining / trial - 0.05))
        if steps_left > MOST_STEPS:
            raise too_many_steps(duration)
        step, allowed = remaining / steps_left, (limit - account.error) / gain / steps_left
        allowed = max(allowed, floor)
        generator = liouvillian.generator(frames, elapsed, step, _NODES, adjoint=False)
        change, estimate = runge_kutta(blocks, generator, mirror, step * _TABLEAU, _MOMENTS)
        path = generator.operators.frames
        radians = liouvillian.fastest_beat(path, blocks.most_levels) * step
        error = _norm(layout, measure(estimate)[0])
        error *= min(max(1.0, radians / _RESOLVED_RADIANS), _WORST_SHORTFALL)
        excess = error / (RUNGE_KUTTA_STEP.estimate * allowed) if math.isfinite(error) else 1e300
        # The next step aims at half of its allowance, so that few are repeated.
        trial = step * min(4.0, max(0.1, (0.55 / (excess + 1e-300)) ** 0.25))
        if excess > 1:
            continue
        if liouvillian.spreads:
            edge, lost = cutoff_error(layout, change)
            # Rounding loses trace too, which no cutoff mends.
            if error + max(edge, lost) > allowed and max(edge, lost / 50) > floor / 4:
                grow(density)
                continue
            error += max(edge, lost)
        np.add(change.values, blocks.values, out=change.values)
        back = partial(_step_back, liouvillian, frames, elapsed, step, blocks.most_levels)
        density.take(change, back)
        density.frames = path[-1]
        account.book(gain * error)
        advance(step, of=float(duration))
        elapsed = duration if steps_left == 1 else elapsed + step
    # A pulse that one step covered says little of the step that a longer one allows.
    return max(trial * beat, stride if step == duration <= trial else 0)
