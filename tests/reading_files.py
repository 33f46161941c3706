"""Assembling and damaging matrix files, for the tests of the readers."""

import pickle

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from psimpi.errors import InputError
from psimpi.io.reading import open_matrix
from psimpi.submatrices import Block


def assemble(path, variable=None, parts=1):
    """Return the sum of all parts' pieces, read from a copy of the source as other ranks get."""
    source = pickle.loads(pickle.dumps(open_matrix(str(path), variable)))  # noqa: S301
    matrix = np.zeros(source.shape, source.dtype)
    for part in range(parts):
        for piece in source.pieces(part, parts):
            assert piece.values.dtype == source.dtype
            if isinstance(piece, Block):
                height, width = piece.values.shape
                matrix[piece.row : piece.row + height, piece.col : piece.col + width] += (
                    piece.values
                )
            else:
                np.add.at(matrix, (piece.rows, piece.cols), piece.values)
    return matrix


def assert_reads(path, expected, variable=None, parts=1):
    expected = np.asarray(expected)
    expected = expected.astype(complex if np.iscomplexobj(expected) else float)
    np.testing.assert_array_equal(assemble(path, variable, parts), expected, strict=True)


def assert_survives(path):
    """A damaged file gives pieces that lie inside its shape, or one line that names it."""
    message = None
    try:
        source = open_matrix(str(path))
        for piece in source.pieces(0, 1):
            if isinstance(piece, Block):
                rows = np.array([piece.row, piece.row + piece.values.shape[0] - 1])
                cols = np.array([piece.col, piece.col + piece.values.shape[1] - 1])
            else:
                rows, cols, values = piece
                assert rows.shape == cols.shape == values.shape
            assert 0 <= rows.min() <= rows.max() < source.shape[0]
            assert 0 <= cols.min() <= cols.max() < source.shape[1]
    except InputError as error:
        message = str(error)
    assert message is None or (str(path) in message and "\n" not in message)


@st.composite
def matrices(draw):
    """Small real or complex matrices, with many zeros and any finite values."""
    shape = draw(arrays.array_shapes(min_dims=2, max_dims=2, max_side=6))
    numbers = st.just(0.0) | st.floats(allow_nan=False, allow_infinity=False)
    real, imag = (draw(arrays.arrays(float, shape, elements=numbers)) for _ in range(2))
    return real + 1j * imag if draw(st.booleans()) else real


@st.composite
def damaged(draw, whole, start=0):
    """`whole` with a few bytes from `start` on changed or removed."""
    data = bytearray(whole)
    for _ in range(draw(st.integers(1, 3))):
        place = draw(st.integers(start, len(data) - 1))
        data[place : place + 1] = draw(
            st.binary(max_size=1) | st.sampled_from([b"\xff", b"\x7f", b"9", b"-", b",", b"\n"])
        )
    return bytes(data)
