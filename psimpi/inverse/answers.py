"""Putting a problem's answer together from those of its steps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psimpi.action.columns import TINY
from psimpi.array_types import Array
from psimpi.operators.operator import Operator
from psimpi.planning.route import Answer


def column_norms(operator: Operator, values: Array) -> Array:
    """Return the 2-norms of (outputs, rows, columns), as (outputs, columns). Collective."""
    outputs, rows, columns = values.shape
    vectors = values.transpose(0, 2, 1).reshape(outputs * columns, rows)
    return operator.layout.norms(vectors)[:, 0].reshape(outputs, columns)


def largest_norms(operator: Operator, values: Array) -> Array:
    """Return each column's largest 2-norm among the outputs, which errors are relative to."""
    return np.asarray(column_norms(operator, values).max(axis=0, initial=TINY))


def joined(
    operator: Operator, answers: Sequence[tuple[Sequence[int], Answer[Array]]]
) -> Answer[Array]:
    """Return all outputs in their order, under the route of the last answer. Collective."""
    if len(answers) == 1:
        return answers[0][1]
    order = np.argsort(np.concatenate([places for places, _ in answers]))
    parts = [answer for _, answer in answers]
    value = np.concatenate([part.value for part in parts])[order]
    answer = replace(parts[-1], value=value, matvecs=sum(part.matvecs for part in parts))
    sizes = np.array([largest_norms(operator, part.value) for part in parts])
    errors = np.array([[part.outcome.error_estimate] for part in parts])
    return with_error(answer, operator.layout.largest(errors * (sizes / sizes.max(axis=0))))


def with_error(answer: Answer[Array], error: float) -> Answer[Array]:
    """Return the answer with another estimate."""
    return replace(answer, outcome=replace(answer.outcome, error_estimate=min(error, 1e300)))


def amplified(
    operator: Operator, answer: Answer[Array], data: Array, gains: Array
) -> Answer[Array]:
    """Add the amplification, from the norms of the maps from the data to the outputs. Collective.

    `gains` has one for each output, or one for each output and column.
    """
    gains = np.reshape(gains, (len(gains), -1))
    sizes = largest_norms(operator, answer.value)
    ratios = np.nan_to_num(gains * column_norms(operator, data[np.newaxis]) / sizes)
    amplification = min(operator.layout.largest(ratios), 1e300)
    return replace(answer, stability=replace(answer.stability, amplification=amplification))
