"""A problem's statement, and the functions of A that its data and its answer are related by."""

from dataclasses import dataclass, field

from psimpi.action.request import Request
from psimpi.errors import InputError
from psimpi.inverse.profile import Profile
from psimpi.scalar.function import Function
from psimpi.scalar.phi import Phi, Psi, PsiExp
from psimpi.scalar.ratio import Ratio
from psimpi.scalar.transforms import EXP, ONE, PHI_1, Transform
from psimpi.tasks import Task

# The data of each kind. The measured one comes first.
INPUTS = {
    "from_average": ("f",),
    "constant_source": ("uT", "u0"),
    "linear_source": ("uT", "u0"),
    "source": ("uT", "u0"),
    "periodic": ("p",),
    "initial_state": ("uT",),
}
WITH_PROFILE = ("source", "periodic")
WITH_TIMES = ("from_average", "periodic")


@dataclass(frozen=True)
class Problem:
    """A problem on [0, T], without its data. With `times`, the answer is the state at each."""

    kind: str
    T: float
    tol: float
    noise: float | None = None
    times: tuple[float, ...] | None = None
    profile: Profile | None = field(default=None, compare=False)
    breaks: tuple[float, ...] = ()  # of the profile

    def __post_init__(self) -> None:
        for t in self.times or ():
            if not 0 <= t <= self.T * (1 + 1e-12):
                raise InputError(f"times holds {t:g}, which is outside [0, T] = [0, {self.T:g}]")

    @property
    def task(self) -> Task:
        """The function that names the problem in a report."""
        return Task("psi", {"linear_source": 2, "initial_state": 0}.get(self.kind, 1))

    @property
    def moments(self) -> list[float]:
        """The time of each output."""
        return [0.0] if self.times is None else [min(t, self.T) for t in self.times]

    @property
    def shares(self) -> list[float]:
        """The time of each output, as a share of T."""
        return [t / self.T for t in self.moments]

    @property
    def forward(self) -> Function:
        """The function that takes the answer to the data, less exp(TA)·u0."""
        T, ell = self.T, self.task.ell
        if self.profile is not None:
            return Ratio(t=T, weight=T * self.profile.size, numerator=self.profile.response)
        return Phi(ell, t=T, weight=1.0 if self.kind == "from_average" else T**ell)

    def request(self, *rows: tuple[Function, ...]) -> Request:
        """Return the request for these outputs."""
        return Request(rows, self.tol, self.task, is_trajectory=self.times is not None)

    @property
    def exact_request(self) -> Request:
        """The request for the exact answer at all its times."""
        return self.request(*map(self.row, self.moments))

    def row(self, time: float = 0.0) -> tuple[Function, ...]:
        """Return the function on each input, for the exact answer at a time.

        exp and the inverse are one function: the inverse would multiply exp's error by ‖TA‖. A
        periodic state has one more term, which `Profile.swing` gives.
        """
        T, ell, profile = self.T, self.task.ell, self.profile
        if self.kind == "from_average":
            return (
                Ratio(t=T, numerator=Transform(delay=time / T), denominator=PHI_1)
                if any(self.moments)
                else Psi(1, t=T),
            )
        if profile is None:
            weight = 1 / T if ell == 1 else 1 / T / T
            return Psi(ell, t=T, weight=weight), PsiExp(ell, t=T, weight=-weight)
        if self.kind == "periodic":
            return (
                Ratio(
                    t=T, weight=T * profile.size, numerator=profile.swing(time), denominator=PHI_1
                ),
            )
        weight, response = 1 / T / profile.size, profile.response
        return Ratio(ONE, response, t=T, weight=weight), Ratio(EXP, response, t=T, weight=-weight)
