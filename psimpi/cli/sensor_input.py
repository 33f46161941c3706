"""From the config of a problem `from_sensors` to its experiment and its prior."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from psimpi.cli.config import Config
from psimpi.cli.vector_input import open_profile
from psimpi.distributed.rows import entries_of
from psimpi.errors import InputError
from psimpi.io.reading import Hints, Source, open_matrix, open_readings, open_square
from psimpi.sensors.experiment import Experiment, checked_sensors
from psimpi.sensors.priors import Covariance
from psimpi.sensors.recovery import PRIORS


class SensorInput(NamedTuple):
    """What every rank holds whole, and the remarks on its files."""

    experiment: Experiment
    prior: str | Covariance
    sources: list[Source]


def read_sensors(config: Config, n: int) -> SensorInput:
    """Read the files, on the calling rank alone."""
    problem, decimal, sources = config.problem, config.decimal_mark, []
    assert problem is not None

    def contents(path: str) -> Any:
        sources.append(source := open_matrix(path, decimal=decimal))
        return _whole(source)

    sensors: Any = problem.sensors
    if isinstance(sensors, str):
        sensors = contents(sensors)
        if 1 in sensors.shape and sensors.shape[1] != n:  # a list of indices
            sensors = np.ravel(sensors.toarray() if sparse.issparse(sensors) else sensors)
    sensors, chosen = checked_sensors(sensors, n), config.columns or {}
    hints = Hints(
        config.sheet,
        sensors.shape[0],
        decimal=decimal,
        columns=chosen.get("readings") or chosen.get("", ()),
    )
    sources.append(source := open_readings(str(problem.readings), hints, problem.start))
    table, sigma = source.whole(), problem.sigma
    if table[:, 0].imag.any():
        raise InputError(f"{problem.readings}: the times must be real")
    if isinstance(sigma, str):
        sigma = contents(sigma)
        sigma = sigma.T if sigma.shape == (sensors.shape[0], 1) else sigma
    elif sigma is not None and len(sigma) == 1:
        sigma = sigma[0]
    experiment = Experiment.checked(
        n,
        sensors,
        table[:, 0].real,
        table[:, 1:],
        problem.unknown or "source",
        sigma,
        problem.bounds,
    )
    if problem.profile and (last := float(experiment.times[-1])):
        breaks = tuple(t for t in problem.breaks or () if t <= last)
        experiment = experiment.with_profile(open_profile(problem.profile, last, breaks, decimal))
    if (prior := problem.prior or "smooth").lower() in PRIORS:
        return SensorInput(experiment, prior.lower(), sources)
    sources.append(source := open_square(prior, Hints(decimal=decimal)))
    return SensorInput(experiment, Covariance.of_matrix(_whole(source), n), sources)


def _whole(source: Source) -> Any:
    if not source.sparse or not (pieces := [entries_of(piece) for piece in source.pieces(0, 1)]):
        return source.whole()
    rows, cols, values = map(np.concatenate, zip(*pieces, strict=True))
    return sparse.csr_array((values, (rows, cols)), source.shape)
