"""What `from_sensors` does with its arguments: check them, recover the answer, and gather it."""

import reprlib
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from psimpi.arguments import checked_breaks
from psimpi.array_types import Array
from psimpi.backends import petsc
from psimpi.backends.mpi import together, unlimited
from psimpi.calls import bar, finish, parts_of, shared_profile
from psimpi.distributed.arrays import as_numbers
from psimpi.distributed.matrix import DistMatrix
from psimpi.errors import InputError
from psimpi.fit import Fit
from psimpi.inverse.profile import Profile
from psimpi.operators.operator import Operator, operator_for
from psimpi.sensors.experiment import Experiment
from psimpi.sensors.priors import Covariance
from psimpi.sensors.recovery import PRIORS, recover


def sensors_call(
    A: Any, measured: Mapping[str, Any], source: tuple[Any, Any, Any], prior: Any, *, progress: bool
) -> Fit:
    """`measured` has the arguments of `Experiment.checked`, and `source` u0, profile and breaks."""
    started, (u0, profile, breaks) = time.perf_counter(), source
    with operator_for(A) as operator, _checked_prior(prior, operator) as covariance:
        comm, layout = operator.grid.comm, operator.layout
        measured = {**measured, "sensors": _gathered(measured["sensors"])}
        with together(comm):
            experiment = Experiment.checked(operator.n, **measured)
            own = _profile(experiment, u0, profile, checked_breaks(breaks))
        options = experiment.digest, u0 is None, own is None, isinstance(prior, str) and prior
        if len(set(comm.allgather(options))) > 1:
            raise InputError("the ranks passed different readings or options; all must be alike")
        experiment = experiment.with_profile(own and shared_profile(operator, own))
        start = None if u0 is None else _start(operator, u0)
        with bar(operator.grid.rank, progress) as watch:
            answer = recover(operator, experiment, start, covariance, watch)
        (value, std, fitted), sigma = answer.value, answer.stability.sigma
        whole = layout.whole(value), layout.whole(std), fitted
        report = finish(None, operator, experiment.task, answer, (started, started))[1]
        return Fit(*whole, np.array(experiment.sigma) if sigma is None else sigma, report)


def _gathered(sensors: Any) -> Any:
    """Return a PETSc Mat's entries on every rank, and anything else as it is. Collective."""
    if not petsc.is_mat(sensors):
        return sensors
    petsc.require_created(sensors)
    petsc.require_assembled(sensors, comm := sensors.getComm().tompi4py())
    return sparse.vstack(unlimited(comm).allgather(petsc.own_sparse_rows(sensors)))


def _profile(experiment: Experiment, u0: Any, g: Any, breaks: tuple[float, ...]) -> Profile | None:
    if experiment.unknown == "state" and not (u0 is None and g is None):
        name = "profile" if u0 is None else "u0"
        raise InputError(f"{name} is given, but it belongs to unknown='source'; the state has none")
    if breaks and g is None:
        raise InputError("breaks is given, but there is no profile that could jump")
    if g is None or not (last := float(experiment.times[-1])):
        return None
    return Profile.of_function(g, last, [t for t in breaks if t <= last])


def _start(operator: Operator, u0: Any) -> Array:
    (start,) = parts_of(operator, {"u0": u0}, "from_sensors")
    if start.shape[1:] not in ((), (1,)):
        raise InputError(f"u0 has {start.shape[1]} columns, but the readings belong to one")
    return start.ravel()


@contextmanager
def _checked_prior(prior: Any, operator: Operator) -> Iterator[str | Covariance]:
    """Give the prior's name, or its covariance. Collective."""
    n = operator.n
    if petsc.is_mat(prior) or isinstance(prior, DistMatrix | Operator):
        with operator_for(prior) as own:
            Covariance.require_shape(own.shape, n)
            has_rows = own.is_sparse and not own.mass
            yield Covariance(
                own.matvec, own.layout.whole(own.rows().diagonal()) if has_rows else None
            )
        return
    with together(operator.grid.comm):
        if prior is None or (isinstance(prior, str) and prior not in PRIORS):
            raise InputError(
                f"prior is {reprlib.repr(prior)}, but must be 'smooth', 'white' or a covariance"
            )
        if isinstance(prior, LinearOperator):
            Covariance.require_shape(prior.shape, n)
            known = as_numbers(prior.diagonal(), "prior") if hasattr(prior, "diagonal") else None
            checked: str | Covariance = Covariance(lambda x: _product(prior, x), known)
        else:
            checked = prior if isinstance(prior, str) else Covariance.of_matrix(prior, n)
    yield checked


def _product(prior: LinearOperator, x: Array) -> Array:
    """A `matvec` that was written for vectors may misread the columns that `matmat` would pass."""
    if x.dtype.kind == "c" != np.dtype(prior.dtype).kind:
        return _product(prior, x.real) + 1j * _product(prior, x.imag)
    return as_numbers([prior.matvec(np.array(column)) for column in x.T], "the prior's product").T
