"""ψ and φ of dense JAX arrays, which work under `jit`, `grad` and `vmap`. It needs the extra `jax`.

psimpi computes on the host, in double precision, and rounds to the type of the arguments.
Derivatives are in reverse mode, of any order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import psimpi
from psimpi.arguments import checked_order, checked_times, checked_tol
from psimpi.errors import InputError

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError(
        f"psimpi.jax needs JAX ({error}); install psimpi with its extra [jax]"
    ) from None

__all__ = ["phi", "phi_multiply", "psi", "psi_multiply"]


def psi(A: Any, ell: int, *, tol: float | None = None) -> jax.Array:
    """Return ψ_ℓ(A), for a matrix or a stack of them. `ell` and `tol` are as for `psimpi.psi`."""
    return _whole(_Named.checked("psi", ell, tol), _square(A))


def phi(A: Any, ell: int, *, tol: float | None = None) -> jax.Array:
    """Return φ_ℓ(A), for a matrix or a stack of them. `ell` and `tol` are as for `psimpi.phi`."""
    return _whole(_Named.checked("phi", ell, tol), _square(A))


def psi_multiply(A: Any, b: Any, ell: int, *, t: Any = 1.0, tol: float = 1e-10) -> jax.Array:
    """Return ψ_ℓ(tA)·b, as `psimpi.psi_multiply` does. A, b and t may all be differentiated."""
    return _multiply(_Named.checked("psi", ell, tol), A, b, t)


def phi_multiply(A: Any, b: Any, ell: int, *, t: Any = 1.0, tol: float = 1e-10) -> jax.Array:
    """Return φ_ℓ(tA)·b, as `psimpi.phi_multiply` does. A, b and t may all be differentiated."""
    return _multiply(_Named.checked("phi", ell, tol), A, b, t)


class _Named(NamedTuple):
    """A function, which JAX takes for a constant."""

    function: str
    ell: int
    tol: float | None

    @classmethod
    def checked(cls, function: str, ell: Any, tol: Any) -> "_Named":
        return cls(function, checked_order(ell), None if tol is None else checked_tol(tol))

    def call(self, suffix: str, *arrays: Any, **options: Any) -> Any:
        return getattr(psimpi, self.function + suffix)(*arrays, self.ell, tol=self.tol, **options)


def _square(A: Any) -> jax.Array:
    a = jnp.asarray(A)
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise InputError(f"the matrix has the shape {a.shape}, but it must be square")
    return a.astype(jnp.result_type(a, float))


def _on_host(
    work: Callable[..., Any], shape: tuple[int, ...], *arrays: jax.Array, vmap: str = "sequential"
) -> Any:
    """Return what `work` gives for NumPy's arrays, in the type of the first."""
    dtype = arrays[0].dtype

    def run(*given: Any) -> Any:
        return np.asarray(work(*map(np.asarray, given)), dtype)

    return jax.pure_callback(run, jax.ShapeDtypeStruct(shape, dtype), *arrays, vmap_method=vmap)


def _quick(work: Callable[..., Any], formula: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function with `work`'s value, and the derivatives of an equal, slower formula."""
    function = jax.custom_vjp(work)
    function.defvjp(
        lambda *x: (function(*x), x), lambda x, cotangent: jax.vjp(formula, *x)[1](cotangent)
    )
    return function  # type: ignore[no-any-return]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _whole(f: _Named, a: jax.Array) -> Any:
    return _on_host(partial(f.call, ""), a.shape, a, vmap="expand_dims")


def _frechet(f: _Named, a: jax.Array, e: jax.Array) -> Any:
    def each(stack: Any, directions: Any) -> Any:
        members = np.ndindex(stack.shape[:-2])
        return np.reshape(
            [f.call("_frechet", stack[k], directions[k])[1] for k in members], stack.shape
        )

    def corner(a: jax.Array, e: jax.Array) -> Any:
        return _whole(f, jnp.block([[a, e], [0 * a, a]]))[..., : a.shape[-1], a.shape[-1] :]

    return _quick(partial(_on_host, each, a.shape), corner)(a, e)


# JAX's cotangents go back through the plain transpose, also for complex numbers.
_whole.defvjp(
    lambda f, a: (_whole(f, a), a), lambda f, a, cotangent: (_frechet(f, a.mT, cotangent),)
)


def _multiply(f: _Named, A: Any, b: Any, t: Any) -> jax.Array:
    a, b = _square(A), jnp.asarray(b)
    if a.ndim != 2 or b.ndim not in (1, 2) or len(b) != len(a):
        raise InputError(
            f"A and b have the shapes {a.shape} and {b.shape}, but need (n, n) and (n,) or (n, k)"
        )
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(t)):  # such a time goes into A

        def at(time: Any) -> Any:
            return _multiply(f, time * a, b, 1.0)

        return jax.vmap(at)(times) if (times := jnp.asarray(t)).ndim else at(times)
    listed, many = checked_times(np.asarray(t), may_be_complex=True)
    dtype = jnp.result_type(a, b, *listed)
    columns = b.astype(dtype).reshape(len(b), -1)
    y = _action(f, tuple(listed), a.astype(dtype), columns).reshape(len(listed), *b.shape)
    return y if many else y[0]


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _action(f: _Named, times: tuple[complex, ...], a: jax.Array, b: jax.Array) -> Any:
    return _on_host(partial(f.call, "_multiply", t=times), (len(times), *b.shape), a, b)


def _action_back(f: _Named, times: tuple[complex, ...], given: Any, cotangent: jax.Array) -> Any:
    def gradient(a: Any, b: Any, w: Any) -> Any:
        return f.call("_gradient", a, w.conj(), b, t=times).conj()

    def by_matrices(a: jax.Array, b: jax.Array, w: jax.Array) -> Any:
        return sum(t * _frechet(f, t * a.T, w[j] @ b.T) for j, t in enumerate(times))

    a, b = given
    back = sum(_action(f, (t,), a.T, cotangent[j])[0] for j, t in enumerate(times))
    return _quick(partial(_on_host, gradient, a.shape), by_matrices)(a, b, cotangent), back


_action.defvjp(lambda f, times, a, b: (_action(f, times, a, b), (a, b)), _action_back)
