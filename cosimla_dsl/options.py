"""What a run is asked to do. The command and the Python interface share these checks."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Protocol, Self, runtime_checkable

from cosimla_dsl import container
from cosimla_dsl.errors import Source, UsageError, suggestion

CHOICES: dict[str, tuple[str, ...]] = {
    "estimator": (
        *("auto", "cosimla", "semi-regen", "regen", "splitting", "time-average", "truncation", "exact"),
        *("control-variates", "multilevel", "simulation"),
    ),
    "allocation": ("equal", "optimal", "sampled", "path"),
    "importance": ("joint", "split", "measure", "off"),
    "low_bias": ("plug-in", "complete", "taylor", "jackknife"),
    "interval": ("clt", "sectioning"),
}
MOST_WORK, MOST_STATES = 10**18, 2**31 - 1
_INFINITIES = {"1/0": math.inf, "-1/0": -math.inf}  # as the language writes them
_COUNTS = {
    "paths": (2, MOST_WORK),
    "steps": (1, MOST_WORK),
    "max_steps": (1, MOST_WORK),
    "max_states": (1, MOST_STATES),
    "seed": (0, 2**63 - 1),
    "threads": (1, 1024),
    "split_steps": (1, 64),
}

# Told the name of the current phase and, where it is known, the share of it that is done.
Progress = Callable[[str, float | None], None]


@runtime_checkable
class Display(Protocol):
    """A `Progress` that also shows the estimate so far, as text, and about how many seconds are left."""

    def foresee(self, estimate: str, seconds: float) -> None: ...


@dataclass(frozen=True)
class Options:
    """The options that bear on an answer. None leaves the choice to the driver."""

    estimator: str = "auto"
    paths: int | None = None
    steps: int | None = None
    rtol: float | None = None
    atol: float | None = None
    max_steps: int | None = None
    max_states: int = 5_000_000
    allocation: str | None = None
    importance: str | None = None
    low_bias: str | None = None
    interval: str = "clt"
    confidence: float = 0.95
    seed: int | None = None
    threads: int | None = None
    seconds: float | None = None
    split_steps: int = 1
    prove: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Build from what a user wrote: None is the default, and numbers may be text."""
        known = [option.name for option in fields(cls)]
        for name in given:
            if name not in known:
                raise UsageError(f"there is no option {name!r}", hint=suggest(name, [*known, "params", "query"]))
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        for option in fields(Options):
            value = getattr(self, option.name)
            if value is not None or option.default is not None:
                object.__setattr__(self, option.name, _checked(option.name, value))
        if not 0 < self.confidence < 1:
            raise UsageError(f"--confidence must lie between 0 and 1, such as 0.95, not {self.confidence:g}")
        budgets = [flag(name) for name in ("paths", "steps", "rtol", "atol") if getattr(self, name) is not None]
        if len(budgets) > 1 and budgets != ["--rtol", "--atol"]:
            raise UsageError(
                f"{budgets[0]} and {budgets[1]} cannot be used together",
                hint="give a number of paths, a number of steps or a tolerance; --max-steps limits the work",
            )
        if (self.rtol, self.atol) != (None, None) and not (self.rtol or self.atol):
            raise UsageError("--rtol or --atol must be above 0")
        if self.seconds == 0:
            raise UsageError("--seconds must be above 0")

    @property
    def has_tolerance(self) -> bool:
        """Whether the run is to go on until its intervals are narrow enough."""
        return bool(self.rtol or self.atol)

    @property
    def counts_steps(self) -> bool:
        """Whether the run is limited in steps, whatever they cost."""
        return bool(self.steps or self.paths or self.max_steps)

    @property
    def asks_for_paths(self) -> bool:
        """Whether the user has spoken of paths or steps, and so expects a simulation."""
        return self.counts_steps

    @property
    def by_default(self) -> bool:
        """Whether nothing was said of how much work to do."""
        return not (self.counts_steps or self.has_tolerance or self.seconds)

    @property
    def work_share(self) -> float:
        """The share of the default work that the run may take. It is less than 1 for one of several runs."""
        return 1.0

    @property
    def needs_steady_state(self) -> bool:
        """Whether it must be told if there may be none, even where a long-run mean has a limit without one."""
        return False

    def marks(self, query: str) -> Sequence[float]:
        """If all that matters of a query is whether it exceeds each of some numbers, those numbers."""
        return ()

    @property
    def solves(self) -> bool:
        """Whether the run may enumerate states and solve for them. A run that has no time for that only simulates."""
        return True

    @property
    def simulates(self) -> bool:
        """Whether the run may answer a measure with a deadline by paths."""
        return True

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = ((option, getattr(self, option.name)) for option in fields(self))
        return {option.name: value for option, value in values if value != option.default}


@dataclass(frozen=True)
class FitRequest:
    """The text of a CSV file, and what --fit and --exact-entry say."""

    data: Source
    unknowns: tuple[str, ...]
    exact_entry: str | None = None


@dataclass(frozen=True)
class Goal:
    """What a search is to find: the values in the ranges `over` that meet the requirements, and are best."""

    objective: str
    maximises: bool
    over: Mapping[str, str]  # for each parameter or element, its range as `A..B`
    requirements: tuple[str, ...] = ()

    @classmethod
    def of(cls, minimise: object = None, maximise: object = None, over: object = None, require: object = None) -> Self:
        """Build from what a user wrote. A range may be text or a pair, and `require` one text or several."""
        objective = maximise if minimise is None else minimise
        if (minimise is None) == (maximise is None):
            raise UsageError("a search needs one objective: give either --minimise or --maximise")
        if not isinstance(objective, str) or not objective.strip():
            raise UsageError(f"the objective must be a query's name or an expression, not {objective!r}")
        if not over or not isinstance(over, Mapping) or not all(isinstance(name, str) for name in over):
            raise UsageError("a search needs parameters to change", hint="name each with --over NAME=A..B")
        requirements: tuple[Any, ...] = () if require is None else (require,)
        if isinstance(require, Iterable) and not isinstance(require, str):
            requirements = tuple(require)
        if not all(isinstance(text, str) for text in requirements):
            raise UsageError(f"require must be text or a list of texts, not {require!r}")
        return cls(objective, minimise is None, {name: _range(name, ends) for name, ends in over.items()}, requirements)

    @property
    def option(self) -> str:
        return "--maximise" if self.maximises else "--minimise"

    def to_dict(self) -> dict[str, Any]:
        """The arguments from which `of` builds it."""
        return {self.option[2:]: self.objective, "over": dict(self.over), "require": list(self.requirements)}

    def words(self) -> list[str]:
        """The words of the command that give it."""
        given = [(self.option, self.objective), *(("--over", f"{name}={ends}") for name, ends in self.over.items())]
        given += [("--require", text) for text in self.requirements]
        return [word for name, text in given for word in ([f"{name}={text}"] if text[:1] == "-" else [name, text])]


def _range(name: str, ends: object) -> str:
    """A range as `A..B`. Python's `range` leaves out its end, as it always does."""
    if isinstance(ends, str):
        return ends
    match [ends[0], ends[-1]] if isinstance(ends, range) and ends and ends.step == 1 else plain(name, ends):
        case [int() | float() as low, int() | float() as high]:
            return f"{low}..{high}"
    raise UsageError(f"the range of {name} must be text such as '1..20', or a pair such as (1, 20), not {ends!r}")


@dataclass(frozen=True)
class Job:
    """The model and all the settings of a run. With `axes`, it is a sweep over their grid."""

    source: Source
    format: str = "chain"  # the language of the source: a key of `languages.FORMATS`
    props: Source | None = None
    params: Mapping[str, Any] = field(default_factory=dict)  # numbers, nested lists or constant expressions
    queries: tuple[str, ...] = ()
    axes: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    options: Options = field(default_factory=Options)
    times: str | None = None  # of a time course, as --times takes them
    goal: Goal | None = None  # of a search for the best parameters
    fit: FitRequest | None = None
    sensitivity: bool = False  # whether the elasticities of the answers are wanted

    def __post_init__(self) -> None:
        tasks = {"--times": self.times, "--fit": self.fit, "--sensitivity": self.sensitivity}
        tasks |= {self.goal.option: True} if self.goal else {}
        if self.options.prove and (others := [name for name, is_asked in tasks.items() if is_asked]):
            hint = "prove in a run of its own" + (", with --set for the values found" if self.fit or self.goal else "")
            raise UsageError(f"--prove and {others[0]} cannot be used together", hint=hint)


def fresh_seed() -> int:
    """A seed from the operating system, for a run that was given none."""
    return int.from_bytes(os.urandom(4))


def cores() -> int:
    """How many cores this process may use. A part of a core, in a container's quota, counts as one."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(usable, container.cpu_quota(), _COUNTS["threads"][1]))


def flag(name: str) -> str:
    """An option's name as the command spells it."""
    return "--" + name.replace("_", "-")


def suggest(word: object, known: Iterable[str]) -> str:
    """A hint for an unknown word: the nearest known one, or else all of them."""
    names = list(known)
    return suggestion(str(word), names) or f"choose from {', '.join(names)}"


def count(name: str, value: object, least: int, most: int) -> int:
    """A whole number in a range. It may be written as a real or as text: `1e8`."""
    if isinstance(value, str) and value.strip().isdecimal() and len(value) < 100:
        value = int(value)  # not through a real, which would round a large seed
    number = int(value) if isinstance(value, Integral) and not isinstance(value, bool) else _real(name, value)
    if number != int(number) or not least <= number <= most:
        raise UsageError(f"{name} must be a whole number from {least} to {most:,}, not {value}")
    return int(number)


def _real(name: str, value: object) -> float:
    try:
        number = float(value) if isinstance(value, Real | str) and not isinstance(value, bool) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise UsageError(f"{name} must be a finite number, not {value!r}")
    return number


def _checked(name: str, value: object) -> str | int | float:
    """One option's value in its proper type, or a `UsageError`."""
    if name in CHOICES:
        if not isinstance(value, str) or value not in CHOICES[name]:
            raise UsageError(f"{flag(name)} cannot be {value!r}", hint=suggest(value, CHOICES[name]))
        return value
    if name == "prove":
        if not isinstance(value, bool):
            raise UsageError(f"prove must be True or False, not {value!r}")
        return value
    if name in _COUNTS:
        return count(flag(name), value, *_COUNTS[name])
    if (number := _real(flag(name), value)) < 0:
        raise UsageError(f"{flag(name)} cannot be negative")
    return number


def plain(name: str, value: Any, depth: int = 0) -> Any:
    """A parameter's value in types that JSON holds, also if it came as an array, a pandas object or a fraction."""
    if hasattr(value, "to_numpy"):
        value = _pandas_values(name, value)
    if getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M"):  # `tolist` may give them as nanoseconds
        raise UsageError(f"the parameter {name} holds dates or durations", hint="give numbers, in the model's unit")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str):
        return _INFINITIES.get(value.replace(" ", ""), value)
    if isinstance(value, bool):
        return value
    if isinstance(value, Integral) and int(value).bit_length() < 64:
        return int(value)
    if isinstance(value, Real):
        return _real_or_infinite(name, value)
    if isinstance(value, list | tuple | range) and depth < 2:
        return [plain(f"{name}[{index}]", element, depth + 1) for index, element in enumerate(value, 1)]
    raise UsageError(f"the parameter {name} must be a number, a list, a matrix or an expression as text, not {value!r}")


def _real_or_infinite(name: str, value: Real) -> float:
    with suppress(OverflowError):
        if not math.isnan(number := float(value)):
            return number
    raise UsageError(f"the parameter {name} must be a number that a real can hold, not {value!r}")


def _pandas_values(name: str, table: Any) -> Any:
    """The array of a Series or a DataFrame, without its index. As in a CSV file, a single column is a list."""
    array = table.to_numpy()
    # A label such as 2024-01-31 would pass for an expression.
    if array.dtype.kind in "OU" and (labels := [cell for cell in array.flat if isinstance(cell, str)]):
        raise UsageError(f"the parameter {name} holds the text {labels[0]!r}", hint="pass only columns of numbers")
    return array[:, 0] if array.shape[1:] == (1,) else array


def as_setting(value: Any) -> Any:
    """A parameter's value with each infinity as an expression, since neither the language nor JSON has that number."""
    if isinstance(value, list | tuple):
        return list(map(as_setting, value))
    return next((text for text, infinity in _INFINITIES.items() if value == infinity), value)


def spelled(value: Any) -> str:
    """A parameter's value as text. `--set` takes the text of its `as_setting`."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(spelled, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)
