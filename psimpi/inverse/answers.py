"""The size of a problem's answer, and the error and amplification relative to it."""

from dataclasses import replace

import numpy as np

from psimpi.array_types import TINY, Array
from psimpi.operators.operator import Operator
from psimpi.tasks import Answer


def column_norms(operator: Operator, values: Array) -> Array:
    """Return the 2-norms of (outputs, rows, columns), as (outputs, columns). Collective."""
    outputs, rows, columns = values.shape
    vectors = values.transpose(0, 2, 1).reshape(outputs * columns, rows)
    return operator.layout.norms(vectors)[:, 0].reshape(outputs, columns)


def largest_norms(operator: Operator, values: Array) -> Array:
    """Return each column's largest 2-norm among the outputs, which errors are relative to."""
    return np.asarray(column_norms(operator, values).max(axis=0, initial=TINY))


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
