"""The compiled loops. `bitsets.py` and `walk.py` explain the tables that they read.

Indices are unsigned where speed matters, which spares numba's test for negative ones.
"""

import numpy as np
from numba import njit, uint64

from epse_gis.arrays import Array, Floats
from epse_gis.model.trees.caching import Compiled
from epse_gis.model.trees.lanes import load, repeated, store

WORD_BITS = 16
LANES = 32  # words in a vector
BLOCK = WORD_BITS * LANES  # pixels in a vector: pixel p is bit p // LANES of word p % LANES
SUM_LANES = 8  # float64 in a vector
BATCH = 4  # trees whose leaves are added in one pass over the sums


@Compiled
def rank(
    pixels: Floats, first: int, rulers: Array, cells: Array, limits: Floats, work: Array, out: Array
) -> None:
    """How many of its column's `limits` lie below each value, as a fine and a coarse digit.

    An even grid of `cells` gives the least that it can be, and a few halvings find the rest.
    `pixels` is columns x pixels, and `out` takes as many as it holds, from the `first` on.
    """
    for k in range(len(rulers)):
        ruler = rulers[k]
        low, scale, last, shift = ruler.low, ruler.scale, ruler.last, ruler.shift
        own_cells, own_limits = cells[ruler.cells :], limits[ruler.limits :]
        for start in range(0, out.shape[1], BLOCK):
            values, size = pixels[ruler.column, first + start :], min(BLOCK, out.shape[1] - start)
            for p in range(size):
                work[p] = np.int32(min(max((values[p] - low) * scale, 0.0), last))
            for p in range(size):
                work[p] = own_cells[work[p]]
            for step in range(ruler.steps - 1, -1, -1):
                for p in range(size):
                    work[p] += (values[p] > own_limits[uint64(work[p] + (1 << step) - 1)]) << step
            fine, coarse = out[2 * k, start:], out[2 * k + 1, start:]
            for p in range(size):
                fine[p], coarse[p] = work[p], work[p] >> shift


@njit
def _transpose(words: Array) -> None:
    """Turn a 16-bit number for each pixel into a set of pixels for each bit, or back."""
    for distance, mask in (8, 0x00FF), (4, 0x0F0F), (2, 0x3333), (1, 0x5555):
        for pair in range(WORD_BITS // 2):
            upper = (pair + (pair & -distance)) * LANES
            lower = upper + distance * LANES
            one, other = load(words, upper), load(words, lower)
            change = ((one >> repeated(distance)) ^ other) & repeated(mask)
            store(words, upper, one ^ (change << repeated(distance)))
            store(words, lower, other ^ change)


@njit
def _mark_pixels(digit: Array, bits: int, marks: Array, work: Array) -> None:
    """Set n of `marks`, up to 2**bits, gets the pixels whose digit's low `bits` are n or more."""
    for p in range(min(BLOCK, len(digit))):
        work[p] = digit[p]
    _transpose(work)
    store(marks, 0, repeated(0xFFFF))
    for bit in range(bits):
        have_bit = load(work, bit * LANES)
        for at in range(0, LANES << bit, LANES):
            by_lower_bits = load(marks, at)
            store(marks, at, have_bit | by_lower_bits)
            store(marks, at + (LANES << bit), have_bit & by_lower_bits)
    store(marks, LANES << bits, repeated(0))


@njit
def _find_leaves(splits: Array, marks: Array, beyond: Array, found: Array) -> None:
    """The leaf of each pixel in one tree. Set k of `beyond` gets those in leaf k or later."""
    end = (len(splits) + 1) * LANES
    store(beyond, 0, repeated(0xFFFF))
    store(beyond, end, repeated(0))
    for k in range(len(splits)):
        split = splits[k]
        right = load(marks, split.coarse) & load(marks, split.fine)
        right = right | load(marks, split.coarse + LANES)
        store(beyond, split.middle, load(beyond, split.end) | (load(beyond, split.first) & right))
    # Bit b of a leaf's number flips at every multiple of 2**b.
    flips = repeated(0)
    for bit in range(WORD_BITS - 1, -1, -1):
        at = LANES << bit
        while at < end:
            flips = flips ^ load(beyond, at)
            at += 2 * LANES << bit
        store(found, bit * LANES, flips)
    _transpose(found)


@njit
def _add_leaves(batch: Array, found: Array, values: Floats, sums: Floats) -> None:
    """In the order of the trees, which fixes the rounding."""
    width, output = values.shape[1], uint64(batch[0].output)
    a, b = values[batch[0].leaf :], values[batch[1].leaf :]
    c, d = values[batch[2].leaf :], values[batch[3].leaf :]
    if width == 1:
        for p in range(len(sums)):
            half = sums[p, output] + a[found[0, p], 0] + b[found[1, p], 0]
            sums[p, output] = half + c[found[2, p], 0] + d[found[3, p], 0]
        return
    for lane in range(0, width, SUM_LANES):
        for p in range(len(sums)):
            total = load(sums, p * width + lane)
            total = (
                total + load(a, found[0, p] * width + lane) + load(b, found[1, p] * width + lane)
            )
            total = (
                total + load(c, found[2, p] * width + lane) + load(d, found[3, p] * width + lane)
            )
            store(sums, p * width + lane, total)


@Compiled
def add_by_bit_sets(
    digits: Array,
    bits: Array,
    splits: Array,
    batches: Array,
    values: Floats,
    sums: Floats,
    marks: Array,
    beyond: Array,
    found: Array,
) -> None:
    for start in range(0, len(sums), BLOCK):
        at = 0
        for k in range(len(bits)):
            _mark_pixels(digits[k, start:], bits[k], marks[at:], found[0])
            at += LANES + (LANES << bits[k])
        for b in range(len(batches)):
            for t in range(BATCH):
                tree = batches[b, t]
                own = splits[tree.split : tree.split + tree.leaves - 1]
                _find_leaves(own, marks, beyond, found[t])
            _add_leaves(batches[b], found, values, sums[start : start + BLOCK])


@njit
def _walk(pixels: Floats, limits: Floats, links: Array, walking: Array, found: Array) -> None:
    """All pixels take a step, and those that reach a leaf drop out. No branch depends on one."""
    leaves, count = len(limits) + 1, len(pixels) if len(limits) else 0
    for p in range(len(pixels)):
        walking[p], found[p] = p, leaves if count else 0
    while count:
        for k in range(count):
            p = walking[k]
            split = uint64(found[p] - leaves)
            found[p] = links[split, uint64(pixels[p, links[split, 2]] > limits[split])]
        before, count = count, 0
        for k in range(before):
            walking[uint64(count)] = p = walking[k]
            count += found[p] >= leaves


@Compiled
def add_by_walking(
    pixels: Floats,
    limits: Floats,
    links: Array,
    batches: Array,
    values: Floats,
    sums: Floats,
    walking: Array,
    found: Array,
) -> None:
    for start in range(0, len(sums), len(walking)):
        block = slice(start, start + len(walking))
        for b in range(len(batches)):
            for t in range(BATCH):
                tree = batches[b, t]
                own = slice(tree.split, tree.split + tree.leaves - 1)
                _walk(pixels[block], limits[own], links[own], walking, found[t])
            _add_leaves(batches[b], found, values, sums[block])


@Compiled
def settle(
    sums: Floats,
    pixels: Array,
    least: Floats,
    most: Floats,
    cuts: Floats,
    out: Floats,
    unsettled: Array,
) -> int:
    """Write the `least` that each of the `pixels` can still reach to `out`.

    A pixel is unsettled while its sum can end on either side of a cut, or more than one of its
    sums can come first. Those move to the front, and `unsettled` gets the rows they came from.
    """
    count = 0
    for p in range(len(pixels)):
        pixel, assured, rivals = pixels[p], -np.inf, 0
        for k in range(len(least)):
            out[pixel, k] = sums[p, k] + least[k]
            assured = max(assured, out[pixel, k])
        for k in range(len(cuts)):
            rivals += (assured <= cuts[k]) & (cuts[k] <= sums[p, 0] + most[0])
        for k in range(len(least)):
            rivals += sums[p, k] + most[k] >= assured
            sums[uint64(count), k] = sums[p, k]
        pixels[uint64(count)], unsettled[uint64(count)] = pixel, p
        count += rivals > 1
    return count
