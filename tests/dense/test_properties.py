"""Identities that hold for any matrix."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from models.references import relative_error
from psimpi import DistMatrix, phi, psi
from psimpi.distributed.grid import own_grid

orders = st.integers(1, 6)


@st.composite
def stable_matrices(draw):
    n, scale = draw(st.integers(1, 9)), 10.0 ** draw(st.integers(-6, 3))
    parts = np.random.default_rng(draw(st.integers(0, 2**32))).standard_normal((2, n, n))
    a = parts[0] + 1j * parts[1] if draw(st.booleans()) else parts[0]
    a = np.triu(a) if draw(st.booleans()) else a
    return scale * (a - 1.1 * np.linalg.norm(a, 2) * np.eye(n))


@given(stable_matrices(), orders)
def test_psi_inverts_phi(a, ell):
    assert relative_error(psi(a, ell) @ phi(a, ell), np.eye(len(a))) < 1e-13


@given(stable_matrices(), st.integers(0, 6))
def test_the_recurrence_of_the_phi_functions(a, ell):
    identity = np.eye(len(a)) / math.factorial(ell)
    defect = a @ phi(a, ell + 1) - phi(a, ell) + identity
    assert abs(defect).max() < 1e-13 * identity.max()


@given(stable_matrices(), orders, st.integers(0, 2**32))
def test_a_similarity_passes_through(a, ell, seed):
    random = np.random.default_rng(seed)
    s = np.linalg.qr(random.standard_normal(a.shape))[0] * random.uniform(1, 2, len(a))
    inverse = np.linalg.inv(s)
    assert relative_error(psi(s @ a @ inverse, ell), s @ psi(a, ell) @ inverse) < 1e-13


@given(stable_matrices(), orders)
def test_transposes_and_conjugates_pass_through(a, ell):
    assert relative_error(psi(a.conj().T, ell), psi(a, ell).conj().T) < 1e-14


@given(stable_matrices(), orders, st.integers(1, 4))
def test_the_block_size_does_not_matter(a, ell, block):
    value = psi(DistMatrix.from_numpy(a, own_grid(), block), ell).to_numpy()
    assert relative_error(value, psi(a, ell)) < 1e-14
