"""The arguments of `Model.fit`, as a `FitRequest` that needs no file."""

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from cosimla_dsl.errors import UsageError
from cosimla_dsl.languages.spreadsheets.frames import as_source
from cosimla_dsl.languages.spreadsheets.sheet import read_source
from cosimla_dsl.options import FitRequest


def fit_request(data: Any, fit: Any, exact_entry: Any) -> FitRequest:
    if isinstance(fit, Mapping):
        fit = [name if ends is None else f"{name}={_range(name, ends)}" for name, ends in fit.items()]
    unknowns = tuple(fit) if isinstance(fit, Iterable) and not isinstance(fit, str) else (fit,)
    if not all(isinstance(each, str) for each in unknowns):
        raise UsageError(f"fit must name parameters, as in 'a,b' or {{'p': (0, 1)}}, not {fit!r}")
    if not isinstance(exact_entry, str | None):
        raise UsageError(f"exact_entry must be a condition as text, not {exact_entry!r}")
    source = read_source(os.fsdecode(data)) if isinstance(data, str | os.PathLike) else as_source(data)
    return FitRequest(source, unknowns, exact_entry)


def _range(name: object, ends: Any) -> str:
    """Write a pair of bounds as `A..B`. None is no bound."""
    if not (isinstance(ends, tuple | list) and len(ends) == 2 and all(isinstance(end, Real | None) for end in ends)):
        raise UsageError(f"the range of {name} must be a pair of numbers, such as (0, 1), not {ends!r}")
    return "..".join("" if end is None else repr(float(end)) for end in ends)
