"""The compiled loops. `bitsets.py` and `walk.py` explain the tables that they read.

Indices are unsigned where speed matters, which spares numba's test for negative ones.
"""

import numpy as np
from numba import njit, uint64

from epse_gis.arrays import Array, Bools, Floats
from epse_gis.model.trees.caching import Compiled
from epse_gis.model.trees.lanes import load, repeated, store

WORD_BITS = 16
LANES = 32  # words in a vector
BLOCK = WORD_BITS * LANES  # pixels in a vector: pixel p is bit p // LANES of word p % LANES
SUM_LANES = 8  # float64 in a vector


@Compiled
def rank(
    values: Floats, low: float, scale: float, cells: Array, steps: int, limits: Floats, out: Array
) -> None:
    """How many of the sorted `limits` lie below each value.

    An even grid of `cells` gives the least that it can be, and `steps` halvings find the rest.
    """
    last = len(cells) - 1.0
    for start in range(0, len(values), BLOCK):
        own, ranks = values[start : start + BLOCK], out[start : start + BLOCK]
        for p in range(len(own)):
            ranks[p] = np.int32(min(max((own[p] - low) * scale, 0.0), last))
        for p in range(len(own)):
            ranks[p] = cells[ranks[p]]
        for step in range(steps - 1, -1, -1):
            for p in range(len(own)):
                is_above = own[p] > limits[uint64(ranks[p] + (1 << step) - 1)]
                ranks[p] += is_above << step


@njit
def _mark_pixels(ranks: Array, start: int, size: int, digits: Array, marks: Array) -> None:
    """For each value of each digit of a rank, the set of the pixels whose digit is no less."""
    for column in range(len(digits)):
        fine, coarse, end, shift = (
            digits[column, 0],
            digits[column, 1],
            digits[column, 2],
            digits[column, 3],
        )
        for at in range(fine, end, LANES):
            store(marks, at, repeated(0))
        for p in range(size):
            own, lane, bit = ranks[column, uint64(start + p)], p & (LANES - 1), 1 << (p // LANES)
            marks[uint64(fine + (own & ((1 << shift) - 1)) * LANES + lane)] |= bit
            marks[uint64(coarse + (own >> shift) * LANES + lane)] |= bit
        for first, stop in (fine, coarse), (coarse, end):
            pixels = repeated(0)
            for at in range(stop - LANES, first - 1, -LANES):
                pixels = pixels | load(marks, at)
                store(marks, at, pixels)


@njit
def _find_leaves(
    splits: Array, first: int, leaves: int, marks: Array, beyond: Array, found: Array
) -> None:
    """The leaf of each pixel in one tree. Set k of `beyond` holds those in leaf k or later."""
    store(beyond, 0, repeated(0xFFFF))
    store(beyond, leaves * LANES, repeated(0))
    for split in range(uint64(first), uint64(first + leaves - 1)):
        coarse, fine = splits[split, 3], splits[split, 4]
        right = load(marks, coarse + LANES) | (load(marks, coarse) & load(marks, fine))
        later = load(beyond, splits[split, 2]) | (load(beyond, splits[split, 0]) & right)
        store(beyond, splits[split, 1], later)
    # Bit b of a leaf's number flips at every multiple of 2**b.
    flips = repeated(0)
    for bit in range(WORD_BITS - 1, -1, -1):
        at = LANES << bit
        while at < leaves * LANES:
            flips = flips ^ load(beyond, at)
            at += 2 * LANES << bit
        store(found, bit * LANES, flips)
    # Transpose each lane's 16 x 16 bits, so that word p is the number of pixel p.
    _swap_bits(found, 8, 0x00FF)
    _swap_bits(found, 4, 0x0F0F)
    _swap_bits(found, 2, 0x3333)
    _swap_bits(found, 1, 0x5555)


@njit
def _swap_bits(words: Array, distance: int, mask: int) -> None:
    for row in range(WORD_BITS):
        if not row & distance:
            upper, lower = load(words, row * LANES), load(words, (row + distance) * LANES)
            change = ((upper >> repeated(distance)) ^ lower) & repeated(mask)
            store(words, row * LANES, upper ^ (change << repeated(distance)))
            store(words, (row + distance) * LANES, lower ^ change)


@njit
def _add_leaves(
    found: Array, first: int, values: Floats, output: int, start: int, size: int, sums: Floats
) -> None:
    width = values.shape[1]
    if width == 1:
        for p in range(size):
            sums[uint64(start + p), uint64(output)] += values[uint64(first + found[p]), 0]
        return
    for lane in range(0, width, SUM_LANES):
        for p in range(size):
            at = (start + p) * width + lane
            store(sums, at, load(sums, at) + load(values, (first + found[p]) * width + lane))


@Compiled
def add_by_bit_sets(
    ranks: Array,
    digits: Array,
    splits: Array,
    trees: Array,
    values: Floats,
    sums: Floats,
    marks: Array,
    beyond: Array,
    found: Array,
) -> None:
    for start in range(0, len(sums), BLOCK):
        size = min(BLOCK, len(sums) - start)
        _mark_pixels(ranks, start, size, digits, marks)
        for t in range(len(trees)):
            split, leaf, leaves, output = trees[t, 0], trees[t, 1], trees[t, 2], trees[t, 3]
            _find_leaves(splits, split, leaves, marks, beyond, found)
            _add_leaves(found, leaf, values, output, start, size, sums)


@Compiled
def add_by_walking(
    pixels: Floats,
    limits: Floats,
    links: Array,
    trees: Array,
    values: Floats,
    sums: Floats,
    walking: Array,
    found: Array,
) -> None:
    """All pixels take a step, and those that reach a leaf drop out. No branch depends on them."""
    block = len(found)
    for start in range(0, len(sums), block):
        size = min(block, len(sums) - start)
        for t in range(len(trees)):
            split, leaf, leaves, output = trees[t, 0], trees[t, 1], trees[t, 2], trees[t, 3]
            for p in range(size):
                walking[p], found[p] = p, leaves if leaves > 1 else 0
            count = size if leaves > 1 else 0
            while count:
                for k in range(count):
                    p = walking[k]
                    node = uint64(split + found[p] - leaves)
                    is_right = pixels[uint64(start + p), links[node, 2]] > limits[node]
                    found[p] = links[node, uint64(is_right)]
                before, count = count, 0
                for k in range(before):
                    walking[uint64(count)] = p = walking[k]
                    count += found[p] >= leaves
            _add_leaves(found, leaf, values, output, start, size, sums)


@Compiled
def find_open_races(sums: Floats, least: Floats, most: Floats, is_open: Bools) -> None:
    """Whether more than one output can still come first, if each gains `least` to `most`."""
    for p in range(len(sums)):
        assured, rivals = -np.inf, 0
        for k in range(len(least)):
            assured = max(assured, sums[p, k] + least[k])
        for k in range(len(least)):
            rivals += sums[p, k] + most[k] >= assured
        is_open[p] = rivals > 1
