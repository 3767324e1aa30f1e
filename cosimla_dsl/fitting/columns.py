"""What each column of a table of data stands for in the model."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import field
from enum import Enum, auto

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, suggestion
from cosimla_dsl.fitting.observations import Fitted
from cosimla_dsl.fitting.unknowns import elements
from cosimla_dsl.immutable import immutable
from cosimla_dsl.languages.checking.declarations import element_name
from cosimla_dsl.languages.checking.expressions import ExpressionChecker
from cosimla_dsl.languages.checking.values import Array, Named, Value
from cosimla_dsl.languages.spreadsheets.sheet import Sheet
from cosimla_dsl.languages.spreadsheets.tables import Table, key_of, quoted, table_with

TRUTH = {"false": 0, "true": 1}
_MOST_LISTED = 12  # names in a hint


class Role(Enum):
    OBSERVED = auto()
    COVARIATE = auto()
    TIME = auto()
    SUBJECT = auto()
    FITTED = auto()  # this role and the next are mistakes
    LIST = auto()


@immutable
class Meaning:
    """What a column with this name would hold. A variable has a domain, and a named value its `codes`."""

    name: str
    role: Role
    codes: Mapping[str, int] = field(default_factory=dict)
    variable: ir.Variable | None = None


@immutable
class Columns:
    """A table, and the meaning of each column that has one, by its position."""

    table: Table
    meanings: dict[int, Meaning]
    ignored: dict[int, str]  # the names of the other columns

    def having(self, role: Role) -> dict[int, Meaning]:
        """The columns of one role, in an order that does not depend on the file's."""
        ordered = sorted(self.meanings.items(), key=lambda item: item[1].name)
        return {column: meaning for column, meaning in ordered if meaning.role is role}


def vocabulary(model: ir.Model, known: ExpressionChecker, fitted: Collection[Fitted]) -> list[Meaning]:
    """Every name that a column may have. The model's own `time` or `subject` hides that of the design."""
    own = list(_own_names(model, known, fitted))
    design = Meaning("time", Role.TIME), Meaning("subject", Role.SUBJECT)
    return own + [each for each in design if all(each.name != other.name for other in own)]


def _own_names(model: ir.Model, known: ExpressionChecker, fitted: Collection[Fitted]) -> Iterator[Meaning]:
    for variable in model.variables:
        if not variable.is_internal:
            codes = {label: code for code, label in variable.labels.items()}
            yield Meaning(variable.name, Role.OBSERVED, codes, variable)
    for name, value in model.params.items():
        for number, _ in elements(name, value):
            yield Meaning(number.label, Role.FITTED if number in fitted else Role.COVARIATE)
    for name, value in known.globals.items():
        definition = known.names.definitions.get(name)
        if isinstance(value, Array):
            yield Meaning(name, Role.LIST)
        if definition and definition.keyword in ("let", "reward"):
            yield from _parts_of_let(name, value, known.names.codes)


def _parts_of_let(
    name: str, value: Value, codes: Mapping[str, int], indices: tuple[int, ...] = ()
) -> Iterator[Meaning]:
    if isinstance(value, Array):
        for index, item in enumerate(value.items, 1):
            yield from _parts_of_let(name, item, codes, (*indices, index))
    elif isinstance(value, Named):
        yield Meaning(element_name(name, indices), Role.OBSERVED, {each: codes[each] for each in sorted(value.names)})
    else:
        yield Meaning(element_name(name, indices), Role.OBSERVED, TRUTH if value.type is ir.Type.BOOL else {})


def match_columns(sheet: Sheet, meanings: Sequence[Meaning]) -> Columns:
    """Find the header, and match its names. Case and spaces count only where the model has two such names."""
    by_key: dict[str, list[Meaning]] = {}
    for meaning in meanings:
        by_key.setdefault(_key(meaning.name), []).append(meaning)
    observable = {
        key for key, alike in by_key.items() if any(each.role in (Role.OBSERVED, Role.LIST) for each in alike)
    }
    anchor = next((cell for row in sheet.rows for cell in row.cells if cell and _key(cell) in observable), None)
    if anchor is None:
        raise _nothing_observed(sheet, meanings)
    table, _ = table_with(sheet, anchor)
    assert table.header
    matched, ignored = dict[int, Meaning](), dict[int, str]()
    for column, name in enumerate(table.header.cells):
        if alike := by_key.get(_key(name)):
            matched[column] = _meaning_of(table, name, alike, matched.values())
        elif name:
            ignored[column] = name
    columns = Columns(table, matched, ignored)
    if not columns.having(Role.OBSERVED):
        raise _nothing_observed(sheet, meanings)
    return columns


def _key(name: str) -> str:
    return key_of(name).replace("][", ",")


def _meaning_of(table: Table, name: str, alike: Sequence[Meaning], taken: Collection[Meaning]) -> Meaning:
    """Choose among the names that differ from a column's only in case and spaces."""
    assert table.header
    meaning, *others = [each for each in alike if each.name == name] or alike
    if others:
        problem, hint = f"could be `{meaning.name}` or `{others[0].name}`", "spell it exactly like one of them"
    elif meaning in taken:
        problem, hint = f"is the second one for `{meaning.name}`", "rename one; letter case and spaces do not count"
    elif meaning.role is Role.FITTED:
        problem, hint = "gives a parameter that is to be fitted", "rename the column, or leave it out of --fit"
    elif meaning.role is Role.LIST:
        problem, hint = "names a whole list", f"give each element a column, such as `{meaning.name}[1]`"
    else:
        return meaning
    raise table.sheet.error(table.header, f"the column {quoted(name)} {problem}", hint)


def _nothing_observed(sheet: Sheet, meanings: Sequence[Meaning]) -> CosimlaError:
    names = [each.name for each in meanings if each.role is Role.OBSERVED]
    nearest = next(filter(None, (suggestion(cell, names) for cell in sheet.rows[0].filled)), None)
    listed = ", ".join(names[:_MOST_LISTED]) + (", …" if names[_MOST_LISTED:] else "")
    message = "no column is named like a variable or a `let` of the model"
    return sheet.error(sheet.rows[0], message, nearest or f"the header must name at least one of {listed}")
