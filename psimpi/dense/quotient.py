"""ψ_1 and ψ_2 of a matrix with no small eigenvalue, from exp alone and one LU solve.

With E = exp(A),

    ψ_1 = −A + (E − I)⁻¹·A·E,        ψ_2 = I − A + (E − I − A)⁻¹·(I + (A − I)·E).

Only the bounded second terms pass through the solve. Both divisors are singular at z = 0.
"""

import math

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.dense.chain import squaring_chain
from psimpi.dense.estimate import Approximation
from psimpi.dense.failures import GrowthError
from psimpi.dense.journal import Journal
from psimpi.dense.prepared import PreparedMatrix
from psimpi.dense.seed_plan import make_plan
from psimpi.dense.task import Level, Task
from psimpi.distributed.algebra import combine
from psimpi.distributed.lu import LU
from psimpi.distributed.probes import two_norm
from psimpi.errors import SingularError

_ACCEPTED = 1e-14  # a larger estimate gives way to the whole chain, which may do better


def quotient_pass(prepared: PreparedMatrix, task: Task, journal: Journal) -> Approximation:
    """Return ψ_ℓ(A) for ℓ ≤ 2, or raise GrowthError if the whole chain is needed. Collective."""
    A, lower, state = prepared.A, task.ell - 1, journal.state
    state.plan = plan = state.plan or make_plan(A, A.grid, 0, prepared.tolerance)
    state.scaling, journal.total = plan.scaling, plan.scaling + 2
    E = squaring_chain(A, prepared, 0, plan, journal).mix({0: 1})
    size, exp_size = two_norm([A]), two_norm([E])
    numerator = A.times(E, onto=combine([(-lower, E)], lower))
    try:
        factors = LU(combine([(1, E), (-lower, A)], -1))
    except SingularError:
        raise GrowthError from None
    del E
    rest, inverse = factors.solve(numerator), factors.inverse_norm()
    del factors, numerator
    rest_size = two_norm([rest])
    psi = combine([(1, rest), (-1, A)], lower)
    norm = psi.norm()
    journal.levels.append(Level(plan.scaling, "quotient of exp", psi_norm=norm))

    # exp's relative error is that of the seed, doubled by each level.
    in_exp = math.ldexp(1, plan.scaling) * exp_size * (1 + rest_size)
    in_solve = (1 + lower * size) * rest_size + size * exp_size
    error = UNIT_ROUNDOFF * (4 + 4 * inverse * (in_exp + in_solve) / size)
    if not A.grid.max(error) <= _ACCEPTED:
        raise GrowthError
    return Approximation(psi, error * norm)
