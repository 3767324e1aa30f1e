"""Parse the values of `--set`, which are written in the .chain language whatever the model's is."""

import contextlib
import math
import numbers
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cosimla_dsl import ir
from cosimla_dsl.errors import Span, UsageError, suggestion
from cosimla_dsl.ir import limits
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.chain.reader import CHAIN
from cosimla_dsl.languages.text import SET_OPTION, canonical, option, plain, split_at_commas
from cosimla_dsl.options import as_setting
from cosimla_dsl.shell import query_option

# A path or a column's name may hold commas and brackets, so such a setting goes on up to the next `,NAME=`.
_NAME = r"[^,=@[]+(?:\[[\d, ]*\])*\s*"
_FILE_SETTING = re.compile(rf"(?:^|,)({_NAME})=\s*(@.*?)(?=,{_NAME}=|,?\s*\Z)", re.DOTALL)


def split_settings(text: str) -> dict[str, str]:
    """Split `a=1,b=[2,3]` into `{"a": "1", "b": "[2,3]"}`."""
    settings: dict[str, str] = {}
    for part in _parts(text):
        name, _, value = (piece.strip() for piece in part.partition("="))
        if not part and settings:
            continue
        if not (name and value):
            decimal = settings and part[:1].isdigit()
            hint = "write decimals with a point, `p=0.5`, and lists in brackets, `mu=[1,2]`" if decimal else None
            raise UsageError(f"--set takes NAME=VALUE, but got `{part}` in `{text}`", hint=hint)
        settings[name] = value
    return settings


def _parts(text: str) -> list[str]:
    """The text of each setting. A file's name is kept as it was typed."""
    parts, rest = [], text
    while match := _FILE_SETTING.search(rest):
        parts += split_at_commas(plain(rest[: match.start()])) if match.start() else []
        parts.append(f"{plain(match[1])}={match[2]}")
        rest = rest[match.end() + 1 :]
    return [part.strip() for part in parts + split_at_commas(plain(rest))]


def file_reference(value: object) -> tuple[str, str | None] | None:
    """The path and the column of `@FILE:COLUMN` or `@FILE`, and None for any other value.

    Both may hold colons, so the path is the longest part that names a file.
    """
    if not isinstance(value, str) or not value.lstrip().startswith("@"):
        return None
    text = os.path.expanduser(value.strip()[1:].lstrip())
    ends = [*(place for place, char in enumerate(text) if char == ":"), len(text)]
    has_drive = re.match(r"[A-Za-z]:[\\/]", text) is not None
    end = next((end for end in reversed(ends) if os.path.exists(text[:end].rstrip())), ends[has_drive])
    path, column = text[:end].rstrip(), text[end + 1 :].strip() if text[end:] else None
    if not path or column == "":
        raise UsageError(f"cannot read `{value}`", hint="write @FILE:COLUMN, or @FILE for all of a file")
    return path, column


def with_files_read(params: Mapping[str, Any]) -> dict[str, Any]:
    """Replace each `@FILE:COLUMN` by its numbers.

    Only what a user has just typed passes through here, so no model, record or worker can name a file.
    """
    values = dict(params)
    for name, value in params.items():
        if reference := file_reference(value):
            from cosimla_dsl.languages.spreadsheets.values import read_values

            values[name] = read_values(*reference)
    return values


@dataclass
class Settings:
    """New values for whole parameters, and for single elements of them."""

    values: dict[str, syntax.Node] = field(default_factory=dict)
    elements: dict[str, dict[tuple[int, ...], syntax.Node]] = field(default_factory=dict)


def read_settings(given: Mapping[str, object], params: Collection[str]) -> Settings:
    """Parse the new values. A key is one of the names in `params`, or an element of one, such as `mu[2]`."""
    settings = Settings()
    for key, value in given.items():
        match = re.fullmatch(r"([^[]*)((?:\[ *\d{1,9} *(?:, *\d{1,9} *)*\])*)", plain(str(key)).strip())
        name = canonical(match[1].strip()) if match else key
        if not match or name not in params:
            listed = f"the parameters are {', '.join(params)}" if params else "the model has no parameters"
            raise UsageError(f"unknown parameter `{name}`", hint=suggestion(str(name), params) or listed)
        node = _setting(key, value, option(SET_OPTION, f"{key}=…"), 0)
        if indices := tuple(map(int, re.findall(r"\d+", match[2]))):
            settings.elements.setdefault(name, {})[indices] = node
        else:
            settings.values[name] = node
    return settings


def _setting(name: str, value: Any, span: Span, depth: int) -> syntax.Node:
    """Turn a value into syntax. It may be text, a number, a truth value, or a nested list or array of those."""
    if depth > limits.NESTING:
        raise limits.too_deep(span)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str):
        if value.lstrip().startswith("@"):
            raise UsageError(f"`{name}` cannot be `{value}` here", hint="only --set NAME=@FILE:COLUMN reads a file")
        text = option(SET_OPTION, f"{name}={value}")
        return CHAIN.parse(text.part(len(name) + 1, text.end), "setting")
    if isinstance(value, bool):
        return syntax.Literal(span, value)
    if isinstance(value, numbers.Integral) and ir.INT_MIN <= int(value) <= ir.INT_MAX:
        return syntax.Literal(span, int(value))
    if isinstance(value, numbers.Real):
        with contextlib.suppress(OverflowError):
            if math.isinf(value):
                return _setting(name, as_setting(value), span, depth)
            if not math.isnan(value):
                return syntax.Literal(span, float(value))
        raise UsageError(f"the parameter `{name}` must be a number that a real can hold")
    if isinstance(value, Sequence) and not isinstance(value, bytes):
        if len(value) > limits.ELEMENTS:
            raise limits.exceeded("this list has too many elements", limits.ELEMENTS, span)
        return syntax.Listing(span, tuple([_setting(name, item, span, depth + 1) for item in value]))
    raise UsageError(f"the parameter `{name}` takes a number, a list or an expression, not {type(value).__name__}")


def unknown_query(name: str, known: Collection[str]) -> UsageError:
    listed = f"the queries are {', '.join(known)}" if known else f"define one: {query_option('NAME = mean(…)')}"
    return UsageError(f"unknown query `{name}`", hint=suggestion(name, known) or listed)
