"""A hash of a matrix's entries that does not depend on how they are spread over the ranks."""

import numpy as np

from psimpi.array_types import Array
from psimpi.distributed.matrix import DistMatrix

# The finaliser of SplitMix64 (Steele, Lea and Flood): a bijection in which each bit affects all.
_ROUNDS = ((30, 0xBF58_476D_1CE4_E5B9), (27, 0x94D0_49BB_1331_11EB), (31, 1))


def entries_hash(matrix: DistMatrix) -> str:
    """Return the sum, modulo 2⁶⁴, of a hash of each nonzero's position and bits. Collective.

    Sums of integers are exact in any order. Zeros of either sign are left out, since assemblers
    differ in them, and the two parts of a complex number count as neighbouring columns.
    """
    width = matrix.dtype.itemsize // 8
    cols = (width * matrix.cols[:, None] + np.arange(width)).ravel()
    total = 0
    for slab in matrix.slabs():
        values = np.ascontiguousarray(matrix.local[slab]).view(np.float64)
        positions = 1 + width * matrix.shape[1] * matrix.rows[slab, None] + cols
        kept = values != 0
        hashes = _mixed(_mixed(positions[kept].astype(np.uint64)) ^ values[kept].view(np.uint64))
        total += int(hashes.sum())
    return f"{sum(matrix.grid.comm.allgather(total)) % 2**64:016x}"


def _mixed(words: Array) -> Array:
    for shift, factor in _ROUNDS:
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    return words
