"""psimpi.jax under jit, grad and vmap. JAX runs in a child, since it starts threads of its own."""

from importlib.util import find_spec

import pytest

from launching import run_python

OPENING = """
import jax, jax.numpy as jnp, numpy as np, scipy.linalg
from jax.test_util import check_grads
import psimpi, psimpi.jax as ours
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
def draw(kind, *shape):
    x = rng.standard_normal((2, *shape)) / 2
    return jnp.asarray(x[0] + 1j * x[1] if kind is complex else x[0])
"""
SCRIPTS = {
    "gradients": """
for kind in (float, complex):
    a, b = draw(kind, 4, 4), draw(kind, 4)
    check_grads(lambda a: ours.psi(a, 2), (a,), 2, modes=["rev"])
    check_grads(jax.jit(lambda a: ours.phi(a, 0)), (draw(kind, 2, 3, 3),), 1, modes=["rev"])
    check_grads(lambda a, b: ours.psi_multiply(a, b, 1, t=[0.5, 1.0]), (a, b), 2, modes=["rev"])
    columns, times = draw(complex, 4, 2), jnp.array([0.0, 0.7])
    check_grads(lambda a, b: ours.phi_multiply(a, b, 1, t=0.5j), (a, columns), 1, modes=["rev"])
    check_grads(lambda a, t: ours.phi_multiply(a, b, 0, t=t), (a, times), 1, modes=["rev"])
""",
    "transformations": """
stack, b = draw(float, 3, 4, 4), draw(float, 4)
each = jax.jit(jax.vmap(lambda a: ours.phi(a, 0)))
assert np.allclose(each(stack), scipy.linalg.expm(np.array(stack)))
loss = lambda exp: lambda a: (exp(a) ** 2).sum()
found = jax.jit(jax.vmap(jax.grad(loss(lambda a: ours.phi_multiply(a, b, 0)))))(stack)
assert np.allclose(found, jax.vmap(jax.grad(loss(lambda a: jax.scipy.linalg.expm(a) @ b)))(stack))
assert jax.grad(lambda a: ours.psi(a, 1).sum())(stack[0].astype(jnp.float32)).dtype == jnp.float32
assert np.allclose(ours.psi([[0, 1], [0, 0]], 1), [[1, -0.5], [0, 1]])
try:
    ours.psi_multiply(stack[0], b[1:], 1)
except psimpi.InputError as error:
    assert "(4, 4) and (3,)" in str(error)
else:
    raise AssertionError
""",
}


@pytest.mark.skipif(not find_spec("jax"), reason="JAX is not installed; `make test-wheels` has it")
@pytest.mark.parametrize("name", SCRIPTS)
def test_jax(name):
    finished = run_python(None, "-c", OPENING + SCRIPTS[name])
    assert finished.returncode == 0, finished.stderr


def test_nothing_else_imports_jax():
    script = "import sys, psimpi; psimpi.phi_gradient([[1]], [1], [1], 0)"
    script += "; assert 'jax' not in sys.modules"
    assert run_python(None, "-c", script).returncode == 0
