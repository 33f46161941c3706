"""The settings of a run: their schema, and loading them from a file and dotted overrides."""

import difflib
import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    field_validator,
    model_validator,
)

from psimpi.cli import config_values as values
from psimpi.errors import InputError
from psimpi.inverse.problem import INPUTS, WITH_PROFILE, WITH_TIMES
from psimpi.io.yaml_tree import parse_tree, read_tree

# The order of 𝒜₁ in the paper's first table. It is a square, so it suits 𝒜₂ too.
DEFAULT_ORDER = 1024

_Count = Annotated[int, values.whole(1)]
_Time = Annotated[float, values.real("a finite real number")]
_AnyTime = Annotated[Any, BeforeValidator(values.time)]  # a float, or a complex number
_Path = Annotated[str, BeforeValidator(values.path)]
_NumbersOrPath = Annotated[
    Any, BeforeValidator(lambda x: x if x is None else values.numbers_or_path(x))
]

# In an override these are taken letter for letter, not as YAML.
_TEXT_KEYS = (
    *("matrix.file", "matrix.variable", "output.directory", "checkpoint.directory"),
    *("matrix.mass", "matrix.mass_variable", "vectors", "problem.f", "problem.u0", "problem.uT"),
    *("problem.p", "problem.profile", "sheet", "problem.readings", "problem.prior"),
    "problem.start",
)
# An override that names one source of the matrix drops the config's keys for the other.
_DISPLACED = {"matrix.file": ("operator", "n"), "matrix.operator": ("file", "variable")}
_SENSOR_KEYS = ("readings", "sensors", "unknown", "sigma", "bounds", "prior", "start")
_EXAMPLE = "such as matrix: {operator: A1, n: 1024} or matrix: {file: heat.mtx}"


def _any_number(value: Any) -> tuple[Any, ...]:
    """One value, or a list, which may be empty."""
    return () if value in ([], ()) else values.some(value)


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _allow_empty(cls, data: Any) -> Any:
        if data is not None and not isinstance(data, dict | cls):
            raise values.refusal(data, f"a section with the keys {', '.join(cls.model_fields)}")
        return {} if data is None else data


class Matrix(_Section):
    """A built-in `operator` of order `n`, or a `file`. The function is of scale·mass⁻¹·A."""

    operator: Annotated[Literal["A1", "A2"], values.choice("A1", "A2")] | None = None
    n: _Count | None = None
    file: _Path | None = None
    variable: Annotated[str, BeforeValidator(values.name)] | None = None
    mass: _Path | None = None
    mass_variable: Annotated[str, BeforeValidator(values.name)] | None = None
    scale: Annotated[float, values.real("a finite real number")] = 1.0
    format: Annotated[str, values.choice("dense", "triplets")] | None = None
    index_base: Annotated[int, values.whole(0, 1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _default_order(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("operator") and "n" not in data:
            return {**data, "n": DEFAULT_ORDER}
        return data

    @model_validator(mode="after")
    def _one_source(self) -> "Matrix":
        if self.mass_variable is not None and not (self.mass or self.file):
            raise InputError("matrix.mass_variable is set, but there is no matrix.mass; remove it")
        if self.operator and self.file:
            raise InputError("matrix has both operator and file; keep one")
        if self.file:
            if self.n is not None and self.format != "triplets":
                raise InputError(
                    "matrix.n is set, but matrix.file fixes the order; remove n, or for a list of "
                    "entries add matrix.format=triplets"
                )
            return self
        if not self.operator:
            raise InputError(f"matrix needs an operator or a file, {_EXAMPLE}")
        if self.variable is not None:
            raise InputError("matrix.variable is set, but there is no matrix.file; remove it")
        if self.n is None:
            raise InputError("matrix.n has no value, but must be a whole number ≥ 1")
        side = math.isqrt(self.n)
        if self.operator == "A2" and side**2 != self.n:
            raise InputError(
                f"matrix.n is {self.n}, but A2 needs a perfect square; "
                f"try {side**2} or {(side + 1) ** 2}"
            )
        return self


class Pade(_Section):
    """The seed of the paper's method. θ stays below 2π, where ψ₁ has its first poles."""

    degree: Annotated[int, values.whole(1, 20)] = 7
    theta: Annotated[float, values.real("a number above 0 and below 2π", 0, math.tau)] = 4.0


class Layout(_Section):
    """The process grid and the block size. None leaves the choice to the program."""

    grid: Annotated[tuple[_Count, _Count], BeforeValidator(values.pair)] | None = None
    block: _Count | None = None


class Output(_Section):
    """Where the result and the report go."""

    directory: _Path = "results"
    format: Annotated[
        Literal["npy", "mtx", "mat", "petsc"], values.choice("npy", "mtx", "mat", "petsc")
    ] = "npy"


class Checkpoint(_Section):
    """Where the state is saved, and the seconds between saves; 0 is every step."""

    directory: _Path
    every: Annotated[float, values.real("0 or more seconds", math.nextafter(0, -1))] = 600.0


class Problem(_Section):
    """An inverse or non-local problem on [0, T], and the files of its data."""

    kind: Annotated[str, values.choice(*INPUTS, "from_sensors")]
    T: Annotated[float, values.real("a finite number above 0", 0)] = 1.0
    f: _Path | None = None
    u0: _Path | None = None
    uT: _Path | None = None  # noqa: N815 (u at the time T)
    p: _Path | None = None
    profile: _Path | None = None
    breaks: Annotated[tuple[_Time, ...], BeforeValidator(_any_number)] | None = None
    noise: (
        Annotated[float, values.real("the data's relative error, above 0 and below 1", 0, 1)] | None
    ) = None
    readings: _Path | None = None
    sensors: _NumbersOrPath = None
    unknown: Annotated[str, values.choice("source", "state")] | None = None
    sigma: _NumbersOrPath = None
    bounds: Annotated[tuple[float | None, ...], BeforeValidator(values.limits)] | None = None
    prior: _Path | None = None
    start: Annotated[str, BeforeValidator(values.name)] | None = None

    @property
    def has_sensors(self) -> bool:
        """Whether the data are the readings of a few sensors."""
        return self.kind == "from_sensors"

    @property
    def inputs(self) -> tuple[str, ...]:
        """The keys of the vectors that this kind takes, in the order of its terms."""
        return ("readings", "u0") if self.has_sensors else INPUTS[self.kind]

    @property
    def takes_noise(self) -> bool:
        """Whether this kind can be regularised."""
        return self.kind != "periodic"

    @model_validator(mode="after")
    def _its_own_inputs(self) -> "Problem":
        if self.has_sensors:
            return self._with_sensor_keys()
        for key in filter(lambda key: getattr(self, key) is not None, _SENSOR_KEYS):
            raise InputError(f"problem.{key} is set, but only from_sensors takes it")
        needed = sorted(self.inputs) + ["profile"] * (self.kind in WITH_PROFILE)
        needed += ["noise"] * (self.kind == "initial_state")
        for key in (*self.inputs, "f", "u0", "uT", "p", "profile", "noise"):
            is_optional = key == "noise" and self.takes_noise and key not in needed
            if (getattr(self, key) is None) == (key in needed) and not is_optional:
                state = "missing" if key in needed else "set"
                raise InputError(
                    f"problem.{key} is {state}, but {self.kind} takes {' and '.join(needed)}"
                )
        if self.breaks and self.kind not in WITH_PROFILE:
            raise InputError(
                f"problem.breaks is set, but {self.kind} has no profile; only "
                f"{' and '.join(WITH_PROFILE)} take breaks"
            )
        return self

    def _with_sensor_keys(self) -> "Problem":
        given = {key for key in self.model_fields_set if getattr(self, key) not in (None, ())}
        for key in sorted({"readings", "sensors"} - given):
            raise InputError(
                f"problem.{key} is missing, but from_sensors needs readings and sensors"
            )
        for key in sorted(given & {"T", "f", "uT", "p", "noise"}):
            instead = {"T": "; the readings have their times", "noise": "; give sigma"}.get(key, "")
            raise InputError(f"problem.{key} is set, but from_sensors does not take it{instead}")
        for key in sorted(given & {"u0", "profile"} if self.unknown == "state" else ()):
            raise InputError(f"problem.{key} is set, but it belongs to unknown: source")
        if self.breaks and not self.profile:
            raise InputError(
                "problem.breaks is set, but there is no problem.profile that could jump"
            )
        return self


class Config(_Section):
    """All the settings of a run."""

    matrix: Matrix
    function: Annotated[Literal["psi", "phi"], values.choice("psi", "phi")] = "psi"
    ell: Annotated[int, values.whole(0, 32)] = 2
    method: Annotated[Literal["auto", "paper"], values.choice("auto", "paper")] = "auto"
    shortcuts: Annotated[bool, BeforeValidator(values.switch)] = True
    precision: Annotated[
        Literal["auto", "double", "extended"], values.choice("auto", "double", "extended")
    ] = "auto"
    pade: Pade = Pade()
    layout: Layout = Layout()
    output: Output = Output()
    checkpoint: Checkpoint | None = None
    vectors: _Path | None = None
    problem: Problem | None = None
    times: Annotated[tuple[_AnyTime, ...], BeforeValidator(values.some)] | None = None
    columns: Annotated[dict[str, tuple[str, ...]], BeforeValidator(values.columns)] | None = None
    decimal: Annotated[str, values.choice("point", "comma")] | None = None
    sheet: Annotated[str, BeforeValidator(values.name)] | None = None
    tol: Annotated[float, values.real("a number above 0 and below 1", 0, 1)] = 1e-10

    @property
    def acts_on_vectors(self) -> bool:
        """Whether the result is vectors, and not a matrix."""
        return self.vectors is not None or self.problem is not None

    @property
    def decimal_mark(self) -> str | None:
        """The character that `decimal` names."""
        return {"point": ".", "comma": ","}.get(self.decimal or "")

    @field_validator("checkpoint", "problem", mode="before")
    @classmethod
    def _allow_off(cls, value: Any) -> Any:
        return None if values.as_switch(value) is False else value

    @model_validator(mode="after")
    def _one_result(self) -> "Config":
        if self.vectors and self.problem:
            raise InputError("the config has both vectors and problem; keep one")
        if self.times is not None and self.problem and self.problem.kind not in WITH_TIMES:
            raise InputError(
                f"times is set, but {self.problem.kind} has one answer; only "
                f"{' and '.join(WITH_TIMES)} take times"
            )
        if self.problem and any(isinstance(t, complex) for t in self.times or ()):
            raise InputError("times holds a complex number, but a problem's times must be real")
        if self.times is not None and not self.acts_on_vectors:
            raise InputError("times is set without vectors; for a matrix, use matrix.scale")
        if (self.columns or self.sheet) and not self.acts_on_vectors:
            key = "columns" if self.columns else "sheet"
            raise InputError(f"{key} is set, but it is for the files of vectors or of a problem")
        files = self.problem.inputs if self.problem else ("vectors",)
        if unknown := set(self.columns or ()) - {"", *files}:
            raise InputError(
                f"columns has the key {min(unknown)!r}, but may have {' and '.join(files)}"
            )
        if self.acts_on_vectors and self.method == "paper":
            raise InputError(
                "method is paper, which forms the whole matrix, but vectors and problem do not; "
                "use method auto"
            )
        return self


def load(path: str, overrides: Sequence[str] = ()) -> Config:
    """Read the YAML file at `path` and apply `overrides`, each of the form dotted.key=value.

    Raises InputError, with one message, on the first fault.
    """
    tree = read_tree(path)
    if tree is None:
        tree = {}
    if not isinstance(tree, dict):
        raise InputError(f"{path} must hold 'key: value' lines, {_EXAMPLE}")
    changes = [_parse_override(override) for override in overrides]
    tree = _without_displaced(tree, [key for key, value in changes if value is not None])
    for key, value in changes:
        tree = _with_value(tree, key.split("."), value)
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and the spelling is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(_explain(fault, path)) from None


def _parse_override(override: str) -> tuple[str, Any]:
    key, equals, text = override.partition("=")
    key = key.strip()
    if not (equals and key):
        raise InputError(f"the override {override!r} must be key=value, such as matrix.n=256")
    if key not in _keys(Config):
        raise InputError(_unknown(key))
    if key in _TEXT_KEYS:
        return key, text or None
    return key, parse_tree(text, f"the override of {key}")


def _without_displaced(tree: dict[str, Any], overridden: list[str]) -> dict[str, Any]:
    matrix = tree.get("matrix")
    # A config that names both sources is left whole, to be refused.
    if not isinstance(matrix, dict) or (matrix.get("operator") and matrix.get("file")):
        return tree
    dropped = {name for key in overridden for name in _DISPLACED.get(key, ())}
    return {**tree, "matrix": {name: matrix[name] for name in matrix if name not in dropped}}


def _with_value(tree: Any, keys: list[str], value: Any) -> Any:
    """Return a copy with one value set. Aliases share nodes, so nothing is changed in place."""
    if not keys:
        return value
    if tree is None or values.as_switch(tree) is False:
        tree = {}
    if not isinstance(tree, dict):
        return tree  # Validation names this fault.
    return {**tree, keys[0]: _with_value(tree.get(keys[0]), keys[1:], value)}


def _keys(section: type[BaseModel]) -> Iterator[str]:
    """Yield every dotted key under `section`."""
    for name, field in section.model_fields.items():
        yield name
        for kind in (field.annotation, *get_args(field.annotation)):
            if type(kind) is type(_Section):
                yield from (f"{name}.{key}" for key in _keys(kind))


def _unknown(key: str) -> str:
    key = key[:80] if key.isprintable() else repr(key[:80])
    known = list(_keys(Config))
    if key in known:
        section, _, leaf = key.partition(".")
        return f"unknown key {key}; in a file, write it as {section}: {{{leaf}: ...}}"
    section, _, leaf = key.lower().lstrip("-").rpartition(".")
    beside = {k.rpartition(".")[2]: k for k in known if k.rpartition(".")[0] == section}
    anywhere = {k.rpartition(".")[2]: k for k in reversed(known)} | beside
    # In turn: a right name at any level, a slip among its neighbours, a slip anywhere.
    for names, likeness in ((anywhere, 1.0), (beside, 0.5), (anywhere, 0.7)):
        if near := difflib.get_close_matches(leaf, names, n=1, cutoff=likeness):
            return f"unknown key {key}; did you mean {names[near[0]]}?"
    if not beside and (near := difflib.get_close_matches(key, known, n=1)):
        return f"unknown key {key}; did you mean {near[0]}?"
    return f"unknown key {key}; the keys here are {', '.join(beside or Config.model_fields)}"


def _explain(fault: Any, path: str) -> str:
    key = ".".join(step for step in fault["loc"] if isinstance(step, str))
    if fault["type"] == "extra_forbidden":
        return _unknown(key)
    if fault["type"] == "missing":
        if key == "matrix":
            return f"{path} has no matrix; add one, {_EXAMPLE}"
        return f"{key} is missing; add it, or leave the whole section out"
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return str(cause)
    if fault["loc"] and isinstance(fault["loc"][-1], int):
        key = f"{'an entry' if key in ('times', 'problem.breaks') else 'a side'} of {key}"
    return f"{key} {cause}" if cause else f"{key or path}: {fault['msg']}"
