"""Maps on the spins of `Blocks` that may depend on the photon numbers n, n', and keep them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpg.arrays import Complex, Index, Real
from gpg.engines.arithmetic.blocks import Blocks, level_populations
from gpg.engines.arithmetic.cutoffs import Truncation
from gpg.engines.arithmetic.lanes import WIDTH, add_product, load, store, zeros
from gpg.engines.arithmetic.tiles import TILE, tiled
from gpg.engines.spins.layout import Layout
from gpg.runtime.jit import compiled, compiled_for_both, compiled_without_arrays
from gpg.runtime.threads import in_threads

# A fibre has all the elements of one group, at fixed elements of the others.
_FIBRES = 4
_ROW = _FIBRES * TILE
# The elements lie far apart in memory, so each visit takes several of their tiles.
_TILES_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Pattern:
    """A sparse matrix on a group's elements. Each entry is a constant times one of some slots."""

    size: int
    rows: Index
    columns: Index
    slots: Index
    constants: Real

    @cached_property
    def transposed(self) -> "Pattern":
        return Pattern(self.size, self.columns, self.rows, self.slots, self.constants)

    @cached_property
    def by_rows(self) -> tuple[Index, Index, Real]:
        """Each row's first entry, each entry's column and slot in floats, and its constant."""
        order = np.argsort(self.rows, kind="stable")
        places = np.column_stack([_ROW * self.columns, TILE * self.slots]).astype(np.int64)
        first = np.searchsorted(self.rows[order], np.arange(self.size + 1))
        return first, places[order], self.constants[order]


class SpinStep(NamedTuple):
    """A matrix on one of the layout's groups, or that many `orders` of its exponential.

    `slots` has axes (n, n', slot), of length 1 where nothing depends on them. An exponential is
    left out from the level `reach` on.
    """

    group: int
    pattern: Pattern
    slots: Complex
    orders: int = 0
    reach: int = 1 << 30

    def adjoint(self) -> "SpinStep":
        return self._replace(pattern=self.pattern.transposed, slots=self.slots.conj())


class _Program(NamedTuple):
    """Each row of `groups` is (size, stride, first step, last step + 1). Each row of `steps` is
    (first row, first slot, the slots' stride in n, and in tiles of n', orders, reach)."""

    groups: Index
    steps: Index
    first_entry: Index
    places: Index
    constants: Real
    slots: Real


def _program(
    layout: Layout, steps: Sequence[SpinStep], levels: int, precision: DTypeLike
) -> _Program:
    shape = [size for storage in layout.storages for size in storage.shape]
    table: list[tuple[int, ...]] = []
    groups, patterns, slots = [], [], []
    rows = entries = floats = 0
    for group, size in enumerate(shape):
        first = len(table)
        for step in (step for step in steps if step.group == group):
            grid = step.slots[:levels, :levels]
            grid = np.broadcast_to(grid, (len(grid), max(WIDTH, grid.shape[1]), grid.shape[2]))
            grid = grid.reshape(len(grid), -1, WIDTH, grid.shape[2]).swapaxes(2, 3)
            strides = [2 * math.prod(grid.shape[i + 1 :]) * (grid.shape[i] > 1) for i in (0, 1)]
            table.append((rows, floats, *strides, step.orders, step.reach))
            first_entry, places, constants = step.pattern.by_rows
            patterns.append((first_entry + entries, places, constants))
            slots.append(tiled(grid, precision))
            rows, entries, floats = rows + size + 1, entries + len(places), floats + 2 * grid.size
        if first < len(table):
            groups.append((size, math.prod(shape[group + 1 :]), first, len(table)))
    first_entry, places, constants = map(np.concatenate, zip(*patterns, strict=True))
    every = np.concatenate(slots)
    return _Program(
        np.array(groups), np.array(table), first_entry, places, constants.astype(precision), every
    )


@compiled_for_both(
    "void(f8[::1], i8, i8, i8, f8, b1[::1], i8[::1], i8[:, ::1], f8[::1], f8[::1], i8)"
)
def _multiply(
    fibres: Real,
    target: int,
    source: int,
    base: int,
    scale: float,
    wanted: NDArray[np.bool_],
    first_entry: Index,
    places: Index,
    constants: Real,
    slots: Real,
    first_slot: int,
) -> None:
    """Sets target = base + scale·M·source, or M·source if base < 0. All are offsets in `fibres`."""
    for row in range(len(wanted)):
        first = second = third = fourth = zeros(fibres)
        if wanted[row]:
            for signed in range(first_entry[row], first_entry[row + 1]):
                entry = np.uint64(signed)
                at, slot = (
                    source + places[entry, 0],
                    load(slots, first_slot + places[entry, 1], WIDTH),
                )
                factor = add_product(zeros(fibres), constants[entry], slot)
                first = add_product(first, factor, load(fibres, at, WIDTH))
                second = add_product(second, factor, load(fibres, at + TILE, WIDTH))
                third = add_product(third, factor, load(fibres, at + 2 * TILE, WIDTH))
                fourth = add_product(fourth, factor, load(fibres, at + 3 * TILE, WIDTH))
        for index, lanes in enumerate((first, second, third, fourth)):
            at = row * _ROW + index * TILE
            if base >= 0 and wanted[row]:
                store(
                    fibres,
                    target + at,
                    WIDTH,
                    add_product(load(fibres, base + at, WIDTH), scale, lanes),
                )
            else:
                store(fibres, target + at, WIDTH, lanes)


@compiled_without_arrays
def _play_steps(
    fibres: Real, wanted: NDArray[np.bool_], program: _Program, group: int, n: int, other: int
) -> int:
    """Plays a group's steps on the first of three buffers, and returns the result's offset."""
    now, spare, third = 0, len(fibres) // 3, 2 * len(fibres) // 3
    for step in range(program.groups[group, 2], program.groups[group, 3]):
        row, first_slot, by_n, by_tile, orders, reach = program.steps[step]
        if max(n, other) >= reach:
            continue
        first_slot += n * by_n + other // WIDTH * by_tile
        source, base = now, now if orders else -1
        for order in range(max(1, orders), 0, -1):
            _multiply(
                fibres, spare, source, base, 1 / order, wanted, program.first_entry[row:],
                program.places, program.constants, program.slots, first_slot,
            )  # fmt: skip
            source, spare, third = spare, third, spare
        now, third = source, now
    return now


@compiled_without_arrays
def _play_groups(
    tile: Real,
    fibres: Real,
    flags: NDArray[np.bool_],
    starts: Index,
    program: _Program,
    sector_levels: Index,
    n: int,
    other: int,
) -> None:
    """Plays every group's steps on one tile of each element. The rows of `flags` mark the
    elements that are present and those that are needed, and the last is work space."""
    present, needed, count = flags[0], flags[1], len(sector_levels)
    batch = len(starts) // count
    for group in range(len(program.groups)):
        size, step = program.groups[group, 0], program.groups[group, 1]
        wanted, found = flags[2, :size], 0
        for outer in range(0, count, size * step):
            for start in range(outer, outer + step):
                fed, seen = False, group + 1 < len(program.groups)
                for q in range(start, start + size * step, step):
                    fed, seen = fed | present[q], seen | needed[q]
                for b in range(batch if fed and seen else 0):
                    starts[found], found = start * batch + b, found + 1
        for chunk in range(0, found, _FIBRES):
            for row in range(size):
                wanted[row] = False
            for fibre in range(_FIBRES):
                start = starts[min(chunk + fibre, found - 1)]
                q = start // batch
                for row in range(size):
                    wanted[row] |= sector_levels[q + row * step] > max(n, other)
                    at, lanes = (start + row * step * batch) * TILE, zeros(fibres)
                    if present[q + row * step]:
                        lanes = load(tile, at, WIDTH)
                    store(fibres, row * _ROW + fibre * TILE, WIDTH, lanes)
            result = _play_steps(fibres, wanted, program, group, n, other)
            for fibre in range(min(_FIBRES, found - chunk)):
                for row in range(size):
                    lanes = load(fibres, result + row * _ROW + fibre * TILE, WIDTH)
                    store(tile, (starts[chunk + fibre] + row * step * batch) * TILE, WIDTH, lanes)
        for fibre in range(0, found, batch):
            start = starts[fibre] // batch
            for q in range(start, start + size * step, step):
                present[q] = sector_levels[q] > max(n, other)


@compiled
def _play_tiles(
    out: Blocks,
    blocks: Blocks,
    program: _Program,
    factors: Complex,
    sector_levels: Index,
    diagonal_only: bool,
    first: int,
    stride: int,
) -> None:
    """Plays the steps for each n and each tile of n', up to each element's `sector_levels`.

    `factors` has each element's before the steps, and that after them.
    """
    count, batch, levels = len(out.starts), out.batch, out.heights.max()
    most, size = 1 if diagonal_only else _TILES_AT_ONCE, (count * batch + 1) * TILE
    tiles = np.empty(most * size, out.values.dtype)
    fibres = np.empty(3 * _ROW * program.groups[:, 0].max(), out.values.dtype)
    flags, starts = np.empty((most, 3, count), np.bool_), np.empty(count * batch, np.int64)
    for n in range(first, levels, stride):
        for low in range(0, levels, most * WIDTH):
            if diagonal_only and low != n & -WIDTH:
                continue
            used = min(most, (levels - low) // WIDTH)
            for q in range(count):
                height, width = blocks.heights[q], blocks.widths[q]
                for index in range(used):
                    flags[index, 0, q] = (n < height) & (low + index * WIDTH < width)
                    flags[index, 1, q] = (n < out.heights[q]) & (
                        low + index * WIDTH < out.widths[q]
                    )
                for b in range(batch if n < height else 0):
                    at = blocks.starts[q] + 2 * ((b * height + n) * width + low)
                    for index in range(min(used, (width - low) // WIDTH)):
                        loaded = load(blocks.values, at + index * TILE, WIDTH)
                        lanes = add_product(zeros(tiles), factors[0, q], loaded)
                        store(tiles, index * size + (q * batch + b) * TILE, WIDTH, lanes)
            for index in range(used):
                tile, other = tiles[index * size :], low + index * WIDTH
                _play_groups(tile, fibres, flags[index], starts, program, sector_levels, n, other)
            for q in range(count):
                height, width = out.heights[q], out.widths[q]
                for b in range(batch if n < height else 0):
                    at = out.starts[q] + 2 * ((b * height + n) * width + low)
                    for index in range(min(used, (width - low) // WIDTH)):
                        lanes = zeros(tiles)
                        if flags[index, 0, q]:
                            loaded = load(tiles, index * size + (q * batch + b) * TILE, WIDTH)
                            lanes = add_product(lanes, factors[1, q], loaded)
                        store(out.values, at + index * TILE, WIDTH, lanes)


def _played(
    blocks: Blocks, layout: Layout, program: _Program, factors: Complex, levels: Index
) -> Blocks:
    out = blocks.like(layout, levels)
    by_sector = np.zeros(layout.sector.max() + 1, dtype=np.int64)
    np.maximum.at(by_sector, layout.sector, np.maximum(levels, blocks.heights[layout.diagonal]))
    limits = by_sector[layout.sector[layout.row]] * layout.held
    in_threads(_play_tiles, 30 * len(out.values), out, blocks, program, factors, limits, False)
    return out


def apply_steps(
    blocks: Blocks,
    layout: Layout,
    factors: Complex,
    steps: Sequence[SpinStep],
    truncation: Truncation,
    allowance: float,
) -> tuple[Blocks, Callable[[Blocks], Blocks]]:
    """Multiplies each element by its factor and plays the steps. Gives the adjoint too."""
    most, old = blocks.most_levels, blocks.heights[layout.diagonal]
    precision = blocks.precision
    program, both = (
        _program(layout, steps, most, precision),
        np.array([factors, np.ones_like(factors)]),
    )
    sizes = most * (layout.row == layout.column)
    trial, limits = Blocks.empty(sizes, sizes, 1, precision), most * layout.held
    in_threads(_play_tiles, 200 * most * len(sizes), trial, blocks, program, both, limits, True)
    populations = level_populations(trial, layout.diagonal, most)
    levels = truncation.levels(populations[None], layout.sector, allowance)[0]

    def pull_back(observables: Blocks) -> Blocks:
        back = _program(
            layout, [step.adjoint() for step in steps[::-1]], most, observables.precision
        )
        return _played(observables, layout, back, both[::-1].conj().copy(), old)

    return _played(blocks, layout, program, both, levels), pull_back
