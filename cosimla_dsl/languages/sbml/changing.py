"""Parameters, compartments and stoichiometries that events set, held exactly by integer variables.

Such a value is the one that was last assigned outright, after the steps since then, such as `k * 0.5` or `k + 0.1`.
So the state holds which assignment that was, the variables that it read, and how many steps of each size followed.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.grains import is_always_whole
from cosimla_dsl.languages.sbml.namespace import Namespace
from cosimla_dsl.languages.sbml.terms import infix
from cosimla_dsl.languages.sbml.triggers import unsupported_time
from cosimla_dsl.languages.syntax import Infix, Literal, Name, Node

IS_A_COUNT = "is held as an integer"
Values = dict[str, Node]  # the new value of each variable that an assignment changes


class _Step(NamedTuple):
    """An assignment such as `k = k / 2`: an operator and a constant."""

    op: str
    size: Node

    def direction(self, other: "_Step") -> int:
        """Return 1 if the other step is the same as this one, -1 if it undoes it, and else 0."""
        sign = 1 if other.op == self.op else -1
        mine, theirs = terms.value_of(self.size), terms.value_of(other.size)
        if mine is None or theirs is None:
            return sign * terms.is_same(self.size, other.size)
        is_opposite = mine + theirs == 0 if self.op in "+-" else mine * theirs == 1
        return sign if mine == theirs else -sign * is_opposite


class ChangingValues:
    """Chooses the variables for each quantity. Until then, the namespace has it as an integer variable.

    `assigned` has all the values that events give to each quantity. Those `in_times` are compared with the time.
    """

    def __init__(self, assigned: Mapping[str, Sequence[Node]], in_times: Collection[str], namespace: Namespace) -> None:
        self._assigned, self._in_times, self._namespace = assigned, in_times, namespace
        self._begun: list[str] = []
        self._integers: set[str] = set()
        self.values: dict[str, dict[Node, Values]] = {name: {} for name in assigned}  # what each assignment does
        for name in assigned:
            self._represent(name)

    def _represent(self, name: str) -> None:
        if name in self._begun:
            self._integers.add(name)  # if it is not done yet, it and another quantity are computed from each other
            return
        self._begun.append(name)
        namespace, values = self._namespace, self._assigned[name]
        for other in sorted((namespace.reads(*values) & self._assigned.keys()) - {name}):
            self._represent(other)
        initial = namespace.variables[name].initial
        assert initial
        steps = {value: step for value in values if (step := self._step(name, value))}
        outright = [value for value in values if value not in steps]
        is_whole = all(is_always_whole(each, namespace) for each in (initial, *values))
        needs_no_more = is_whole and not namespace.is_constant(*values) and name not in self._in_times
        has_no_form = (
            name in self._integers
            or name in namespace.reads(*outright)
            or namespace.reads_time(*outright)
            or len({step.op in "+-" for step in steps.values()}) > 1
        )
        if needs_no_more or has_no_form:
            self._keep_integer(Name(initial.span, name), initial)
        else:
            self._spread(Name(initial.span, name), initial, outright, steps)

    def _keep_integer(self, name: Name, initial: Node) -> None:
        namespace, what = self._namespace, f"`{name.text}`, which events set, {IS_A_COUNT}, so it"
        namespace.declare(name, syntax.Interval(name.span, None, None), namespace.whole(initial, what))
        for value in self._assigned[name.text]:
            if namespace.reads_time(value) and not is_always_whole(value, namespace):
                raise unsupported_time(value.span)
            self.values[name.text][value] = {name.text: namespace.whole(value, what)}

    def _step(self, name: str, value: Node) -> _Step | None:
        """Return the step, if the value is the quantity itself plus, less, times or over a constant."""
        opened = self._namespace.opened(value)
        if not (isinstance(opened, Infix) and opened.ops[0] in ("+", "-", "*", "/")):
            return None
        op, own = opened.ops[0], Name(value.span, name)
        others = [each for each in opened.operands if not terms.is_same(each, own)]
        is_placed = op in "+*" or terms.is_same(opened.operands[0], own)
        if is_placed and len(others) == len(opened.ops) and self._namespace.is_constant(*others):
            return _Step(op, infix(op, *others))
        return None

    def _spread(self, name: Name, initial: Node, outright: Sequence[Node], steps: Mapping[Node, _Step]) -> None:
        """Replace the quantity's variable by a `let`, which reads new variables."""
        namespace, span, zero = self._namespace, name.span, Literal(name.span, 0)
        whole = initial
        settings: dict[Node, Values] = {value: {} for value in outright}
        own: list[Name] = []
        if outright:
            own.append(choice := namespace.integer(f"{name.text}_choice", span, 0, len(outright)))
            read = sorted(namespace.reads(*outright) & namespace.variables.keys())
            copies = {each: namespace.integer(f"{name.text}_{each}", span, None, None) for each in read}
            own += copies.values()
            for place, value in enumerate(outright, 1):
                number, used = Literal(span, place), namespace.reads(value)
                whole = terms.chosen(terms.compared("==", choice, number), namespace.substituted(value, copies), whole)
                settings[value] = {copy.text: Name(span, each) for each, copy in copies.items() if each in used}
                settings[value][choice.text] = number

        counters: dict[_Step, Name] = {}
        for step in steps.values():
            if not any(known.direction(step) for known in counters):
                least = None if any(step.direction(other) < 0 for other in steps.values()) else 0
                counters[step] = count = namespace.integer(f"{name.text}_steps", span, least, None)
                whole = infix(step.op, whole, infix("*" if step.op in "+-" else "^", step.size, count))
        own += counters.values()

        for value, setting in settings.items():
            self.values[name.text][value] = {each.text: setting.get(each.text, zero) for each in own}
        for value, step in steps.items():
            # The other variables are assigned too, since the event may act later than it reads them.
            self.values[name.text][value] = {each.text: each for each in own}
            known = next(known for known in counters if known.direction(step))
            count, op = counters[known], "+" if known.direction(step) > 0 else "-"
            self.values[name.text][value][count.text] = infix(op, count, Literal(span, 1))
        namespace.replace_variable(name, whole)
