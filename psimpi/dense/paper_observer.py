"""What watches the paper's method from outside: its record, its checkpoints and its estimate."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psimpi.array_types import TINY, UNIT_ROUNDOFF
from psimpi.dense.failures import finite_norm
from psimpi.dense.journal import Journal, named_phis, take_phis
from psimpi.dense.newton import Inverse
from psimpi.dense.tangent import Tangent
from psimpi.distributed.entries import flush
from psimpi.distributed.matrix import DistMatrix
from psimpi.distributed.probes import probes
from psimpi.tasks import Level, Task

# Speed.
_NEGLIGIBLE = 2.0**-200  # far below rounding; such entries only turn subnormal and fill tiles


class Observer:
    """Follows one run, in which ψ is None if only φ is wanted. All methods are collective."""

    _tangent: Tangent

    def __init__(self, task: Task, journal: Journal) -> None:
        self._task, self._journal = task, journal
        journal.total = journal.state.scaling + (task.ell if task.function == "psi" else 1)

    @property
    def level(self) -> int:
        """The number of doublings so far."""
        return self._journal.levels[-1].level

    def resumed(self) -> tuple[list[DistMatrix], DistMatrix | None] | None:
        """Return φ_0..φ_ℓ and ψ_ℓ from the checkpoint, if there is one."""
        if not (saved := self._journal.resumed("paper")):
            return None
        self._tangent = Tangent(saved["tangent"].to_numpy(None))
        return take_phis(saved, self._task.ell), saved.get("psi")

    def seeded(self, B: DistMatrix, phis: Sequence[DistMatrix], psi1: DistMatrix | None) -> None:
        """Measure the error of the Padé seeds at B, and record them."""
        self._tangent = Tangent.of_seed(B, phis)
        self.record(0, "Padé seed", phis[:2], psi1)

    def before_doubling(self, phis: Sequence[DistMatrix]) -> None:
        """Carry the seeds' error to the next level."""
        self._tangent = self._tangent.doubled(phis)

    def after_doubling(self, phis: Sequence[DistMatrix], found: Inverse[DistMatrix] | None) -> None:
        """Record and save a new level, with ψ as it was found there."""
        psi = None if found is None else found.value
        self.record(self.level + 1, "doubling", phis, psi, found)
        self.save(f"doubling, level {self.level}", phis, psi)

    def record(
        self,
        level: int,
        kind: str,
        phis: Sequence[DistMatrix],
        psi: DistMatrix | None,
        found: Inverse[DistMatrix] | None = None,
    ) -> None:
        """Record the norms of the first and the last φ, of ψ, and of the steps that found it."""
        psi_norm = None if psi is None else psi.norm()
        entry = Level(level, kind, finite_norm(phis[0]), finite_norm(phis[-1]), psi_norm)
        if found is not None:
            entry = replace(entry, residuals=found.residuals, updates=found.updates)
        self._journal.levels.append(entry)

    def save(self, label: str, phis: Sequence[DistMatrix], psi: DistMatrix | None) -> None:
        """Set negligible entries to zero, if shortcuts are allowed, and offer a checkpoint."""
        matrices = named_phis(phis) | ({} if psi is None else {"psi": psi})
        if self._task.shortcuts and self._task.ell > 0:
            for matrix in matrices.values():
                flush(matrix, _NEGLIGIBLE * min(matrix.norm(), 1))
        grid, block = phis[0].grid, phis[0].block
        errors = DistMatrix.from_numpy(grid.decide(lambda: self._tangent.errors), grid, block)
        self._journal.mark("paper", label, {**matrices, "tangent": errors})

    def error(self, phi: DistMatrix, psi: DistMatrix | None) -> float:
        """Return the estimated relative error of the result: ψ_ℓ, or else φ_ℓ."""
        error, updates = self._tangent.errors[:, -1], self._journal.levels[-1].updates
        rounding = UNIT_ROUNDOFF * math.sqrt(self.level + self._task.degree)
        if psi is not None:
            error = psi.apply(psi.apply(error))  # δψ = −ψ·δφ·ψ, and all three commute
            rounding *= psi.norm() * phi.norm()
            rounding += updates[-1] / psi.norm() if updates else 0
        value = phi if psi is None else psi
        size = np.abs(value.apply(probes(phi.shape[0])[:, 1])).max()
        measured = rounding + (np.abs(error).max() / size if size > TINY else 0)
        return phi.grid.max(measured if psi is not None else max(measured, self._unseen_error()))

    def _unseen_error(self) -> float:
        """Return 1 if rounding may have made a slow mode decay, and the tangent with it."""
        state = self._journal.state
        alive = [x.level for x in state.levels if (x.exp_norm or 0.0) > TINY]
        # The seeds' rounding moves an eigenvalue of exp by a unit, which each doubling doubles.
        return float(math.ldexp(UNIT_ROUNDOFF, max(alive, default=0)) >= 1)
