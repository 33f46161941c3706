"""ψ_1 and ψ_2 of a matrix with no small eigenvalue, from exp alone and one LU solve.

With E = exp(A),

    ψ_1 = −A + (E − I)⁻¹·A·E,        ψ_2 = I − A + (E − I − A)⁻¹·(I + (A − I)·E).

Only the bounded second terms pass through the solve. Both divisors are singular at z = 0.
"""

import math

from psimpi.array_types import UNIT_ROUNDOFF
from psimpi.dense.chain import squaring_chain
from psimpi.dense.chain_route import SEED_PRODUCTS, TYPICAL_NORM, plan_in_passes, scaling_for
from psimpi.dense.estimate import Approximation
from psimpi.dense.evaluate import Run
from psimpi.dense.failures import GrowthError
from psimpi.dense.footprint import matrices_held
from psimpi.dense.journal import Journal
from psimpi.dense.precision import CHAIN_DOES_BETTER
from psimpi.dense.prepared import PreparedMatrix, structure_for, takes_shortcuts
from psimpi.dense.seed_plan import make_plan
from psimpi.distributed.algebra import combine
from psimpi.distributed.lu import LU
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import two_norm
from psimpi.errors import SingularError
from psimpi.operators.operator import Operator
from psimpi.planning.forecasts import dense_seconds, lu_products
from psimpi.planning.planner import Offers
from psimpi.tasks import Level, Task

_LEAST_MODULUS = 1.5  # of an eigenvalue, so that exp − 1 − z does not cancel
_ROUNDINGS = 4.0  # units that a product or a solve is typically off by


def plans(operator: Operator, task: Task) -> Offers[Run]:
    """It suits a dense, well scaled and damped A with a small inverse."""
    n, is_served = operator.n, task.method == "auto" and task.inverts and task.ell <= 2
    if task.lower or not (is_served and takes_shortcuts(task, n) and operator.can_multiply):
        return
    # The solve, and the factorisation of A that proves its inverse small.
    solves = 4 / 3 * lu_products(n, operator.dtype.itemsize, operator.ranks)
    yield dense_seconds(operator, SEED_PRODUCTS + solves)
    products = SEED_PRODUCTS + scaling_for(operator.norm() or TYPICAL_NORM) + solves
    steps = ["Taylor seed, doublings of exp alone, one LU solve"]
    forecast = products, matrices_held(task), steps
    plan = plan_in_passes(operator, task, "quotient", quotient_pass, forecast)
    yield plan.seconds
    structure = structure_for(operator, task)
    is_dense = structure.sparse is None and structure.is_well_scaled
    if is_dense and operator.remember("far from 0", lambda: _is_far_from_zero(operator.dense())):
        yield plan


def _is_far_from_zero(A: DistMatrix) -> bool:
    """It takes a third of a product to find out. Collective."""
    if not A.grid.max(A.diagonal().real.mean()) < -_LEAST_MODULUS:
        return False
    try:
        return LU(1 * A).inverse_norm() * _LEAST_MODULUS <= 1
    except SingularError:
        return False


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

    # To first order the quotient N/D changes by D⁻¹·(δN − δD·rest), and ‖ψ‖ is about ‖A‖.
    # E's relative error is the seed's, doubled by each level. It enters D, and N as well; there it
    # meets a factor A, but the later squarings have damped it wherever A is large.
    from_exp = math.ldexp(exp_size, plan.scaling) * (1 + rest_size)
    # The solve moves D by its rounding, and the product A·E moves N.
    from_solve = (1 + lower * size) * rest_size + size * exp_size
    error = _ROUNDINGS * UNIT_ROUNDOFF * (1 + inverse * (from_exp + from_solve) / size)
    error += 2 * prepared.truncation * inverse * from_exp / size
    if not A.grid.max(error) <= max(CHAIN_DOES_BETTER, task.spare / 16):
        raise GrowthError
    return Approximation(psi, error * norm)
