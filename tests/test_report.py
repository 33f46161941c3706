"""The report is the same on every rank, and strict JSON."""

import json
import math

import numpy as np
import pytest

from psimpi.distributed.matrix import DistMatrix
from psimpi.operators.operator import Operator
from psimpi.report import Report, Seconds
from psimpi.tasks import Answer, Level, Outcome, Task


@pytest.mark.mpi
def test_the_report_holds_the_slowest_rank_and_only_numbers_that_json_has():
    result = DistMatrix.from_numpy(np.eye(3))
    comm = result.grid.comm
    level = Level(np.int64(0), "dense", residuals=(np.float32(0.5), math.nan))
    outcome = Outcome(4, 2.5, math.inf, "extended", (level,), ("From the method.",))
    seconds = Seconds(compute=comm.rank, total=10.0 - comm.rank)
    answer = Answer(result, outcome, "chain", result.grid.shape, result.block)
    text = Report.of(Operator(result), Task(), answer, seconds, warnings=["Earlier."]).to_json()
    assert set(comm.allgather(text)) == {text}
    report = json.loads(text, parse_constant=pytest.fail)
    assert report["seconds"] == {"compute": comm.size - 1, "total": 10.0}
    assert report["error_estimate"] is None
    assert report["levels"][0]["residuals"] == [0.5, None]
    assert report["precision"] == "extended"
    assert report["warnings"] == ["Earlier.", "From the method."]
