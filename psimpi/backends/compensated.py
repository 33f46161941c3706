"""Sums and products with their rounding errors: twice the precision from doubles alone."""

from typing import Any

import numpy as np
from scipy import sparse

from psimpi.array_types import Array, Sparse
from psimpi.backends import kernels
from psimpi.backends.recurrence import csr_arrays, is_compiled_for

_HIGH_BITS = np.uint64(0xFFFF_FFFF_F800_0000)  # the sign, the exponent and 26 bits
_HALF_LOW = np.uint64(0x400_0000)  # added first, so that masking rounds to the nearest


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return a + b rounded, and its rounding error (Knuth)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def product_error(a: Array, b: Array, product: Array) -> Array:
    """Return a·b − product (Dekker). Splitting by a bit mask avoids overflow."""
    a_head, b_head = (((x.view(np.uint64) + _HALF_LOW) & _HIGH_BITS).view(float) for x in (a, b))
    a_tail, b_tail = a - a_head, b - b_head
    error: Array = (a_head * b_head - product) + a_head * b_tail + a_tail * b_head + a_tail * b_tail
    return error


def product_with_error(a: Array, b: Array) -> tuple[Array, Array]:
    """Return a·b entry by entry, and its rounding error. Either may be complex."""
    if a.dtype.kind != "c" and b.dtype.kind != "c":
        a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
        return (product := a * b), product_error(a, b, product)
    if b.dtype.kind != "c":
        (x, dx), (y, dy) = product_with_error(a.real, b), product_with_error(a.imag, b)
        return x + 1j * y, dx + 1j * dy
    (x, dx), (y, dy) = product_with_error(a, b.real), product_with_error(a, b.imag)
    total, carry = two_sum(x + 0j, 1j * y)
    return total, carry + dx + 1j * dy


def split_product(a: Any, b: Array) -> tuple[Array, Array]:
    """Return an array or a CSR matrix times an array, as two terms with some 20 more bits.

    The leading bits of a row and a column have an exact product (Ozaki, Ogita, Oishi and Rump).
    """
    bits, sizes = (50 - len(b).bit_length()) // 2, np.asarray(abs(a).sum(axis=1))

    def leading(x: Array, size: Array) -> Array:
        anchor = np.ldexp(3.0, np.frexp(size)[1] + 51 - bits) * (
            1 + 1j if x.dtype.kind == "c" else 1
        )
        return np.asarray((x + anchor) - anchor)

    if sparse.issparse(a):
        head = leading(a.data, np.repeat(sizes, np.diff(a.indptr)))
        a_head = sparse.csr_array((head, a.indices, a.indptr), a.shape)
    else:
        a_head = leading(a, sizes[:, np.newaxis])
    b_head = leading(b, np.abs(b).max(axis=0))
    return a_head @ b_head, a_head @ (b - b_head) + (a - a_head) @ b


def accurate_product(a: Sparse, x: Array) -> Array:
    """Return A·x for a CSR matrix and one vector, summed in twice the precision and rounded."""
    if a.dtype.kind == "c":
        # Each entry becomes two, so that a row's real and imaginary terms cancel in one sum.
        columns = (2 * a.indices.astype(np.int64)[:, np.newaxis] + (0, 1)).ravel()
        parts = np.ascontiguousarray(a.data).view(float), columns, 2 * a.indptr.astype(np.int64)
        pairs, z = sparse.csr_array(parts, (a.shape[0], 2 * a.shape[1])), x.astype(complex).conj()
        real, imaginary = (accurate_product(pairs, y.view(float)) for y in (z, 1j * z))
        return real + 1j * imaginary
    if x.dtype.kind == "c":
        return accurate_product(a, x.real) + 1j * accurate_product(a, x.imag)
    if not is_compiled_for(a):
        return _in_numpy(a, x)
    y = np.empty(a.shape[0])
    kernels.call("accurate_product", len(y), *csr_arrays(a), np.ascontiguousarray(x), y)
    return y


def _in_numpy(a: Sparse, x: Array) -> Array:
    """Round each row's terms to one grid, on which they add up exactly (Rump, Ogita and Oishi)."""
    rows = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))

    def row_sums(values: Array) -> Array:
        return np.bincount(rows, values, a.shape[0])

    factors = np.ascontiguousarray(a.data), x[a.indices]
    terms = factors[0] * factors[1]
    anchors = np.ldexp(2.0, np.frexp(row_sums(np.abs(terms)))[1])[rows]
    heads = (anchors + terms) - anchors
    return row_sums(heads) + row_sums((terms - heads) + product_error(*factors, terms))
