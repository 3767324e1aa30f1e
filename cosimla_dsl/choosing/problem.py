"""A goal as it applies to one model: the points, the objective and the requirements."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.cautions import Doubt
from cosimla_dsl.choosing.quantities import HIGH, LOW, VALUE, Constants, Quantity, Reader, comparisons
from cosimla_dsl.choosing.requirements import Requirement
from cosimla_dsl.choosing.space import Point, Space, ends_of, param_of
from cosimla_dsl.errors import CosimlaError, UsageError
from cosimla_dsl.languages import Document
from cosimla_dsl.options import Goal, Job
from cosimla_dsl.result import Result

_FIRST_TRIES = 40  # points at which a valid model is sought, before its mistake is taken to be one of all points
_SCALING = (ir.Op.MUL, ir.Op.DIV, ir.Op.ADD, ir.Op.NET, ir.Op.NEG)


class Problem:
    """What a job with a goal asks. Its objective is always one to minimise."""

    def __init__(self, document: Document, job: Job, goal: Goal) -> None:
        self._document, self.job, self.goal = document, job, goal
        self.space = Space(goal.over, self._own_params())
        if fixed := {axis.name for axis in self.space.axes if axis.indices} & {*map(_without_spaces, job.params)}:
            raise UsageError(f"{min(fixed)} is in both --set and --over", hint="give --over for each other element")
        self._valid, self.model = self._valid_model()
        reader = Reader(document, self._valid, job.queries)
        self.objective = reader.quantity(goal.objective, goal.option)
        self.requirements = [
            Requirement(reader.quantity(left, "--require"), operator, reader.quantity(right, "--require"))
            for text in goal.requirements
            for left, operator, right in comparisons(text)
        ]
        sides = [self.objective, *(side for each in self.requirements for side in (each.left, each.right))]
        self.measured = [side for side in sides if side.is_measured]
        self._constant_requests = _requests([side for side in sides if not side.is_measured])
        # A goal with no query still needs a steady state, if the model's own queries do.
        self.requests = _requests(self.measured) or job.queries
        self._needed = document.check(self._valid, self.requests)
        self._check_objective()

    def job_at(self, point: Point) -> Job:
        """The plain run at a point."""
        return replace(self.job, params=self._params_at(point), goal=None)

    def with_own_queries(self) -> tuple[str, ...]:
        """The queries that the job asks for, and then any others that the goal needs."""
        own = [] if self.model.is_sbml and not self.job.queries else self.model.queries
        known = {name for query in own for name in (query.name, query.family)}
        if not (others := _requests([side for side in self.measured if side.name not in known])):
            return self.job.queries
        return tuple(dict.fromkeys([*(self.job.queries or (query.family or query.name for query in own)), *others]))

    def constants(self, point: Point) -> Constants:
        """What is known of a point without a solve. It is an error if the parameters are invalid there."""
        return self._document.constants(self._params_at(point), self._constant_requests)

    def cost(self, constants: Constants, result: Result | None) -> Floats:
        """The objective and the ends of its interval, with their signs changed if it is to be maximised."""
        numbers = self.objective.numbers(constants, result)[:, 0]
        return -numbers[[VALUE, HIGH, LOW]] if self.goal.maximises else numbers

    def slack(self, constants: Constants, result: Result | None) -> Floats:
        """The slacks of all requirements side by side; or with no result, of those that need none."""
        slacks = (each.slack(constants, result) for each in self.requirements if result or not each.is_measured)
        return np.hstack([np.empty((3, 0)), *slacks])

    def marks(self) -> tuple[tuple[str, float], ...]:
        """The marks of the queries that are only ever held against numbers. See `Options.marks`."""
        unmarked = (side for each in self.requirements if not each.mark for side in (each.left, each.right))
        needed = {side.name for side in (self.objective, *unmarked)}
        return tuple(mark for each in self.requirements if (mark := each.mark) and mark[0] not in needed)

    def doubts(self, result: Result) -> list[Doubt]:
        """The warnings that bear on the queries of the goal. A missed tolerance shows in the interval, and is none."""
        return [each for each in result.warnings if isinstance(each, Doubt) and any(map(self._needs, each.queries))]

    def unanswered(self, result: Result) -> list[str]:
        """The reasons for which a run has no answer to some queries of the goal."""
        return [reason for name, reason in result.unanswered.items() if self._needs(name)]

    def _needs(self, name: str) -> bool:
        """Whether the goal rests on a query. A family may have other members at each point."""
        return any(name == query.name or name.partition("[")[0] == query.family for query in self._needed.queries)

    def warnings(self) -> Iterator[str]:
        """Yield a warning for each parameter that takes whole steps, though it is only a rate or a probability."""
        scales, others = _uses(self._needed)
        for name, ends in self.goal.over.items():
            param, (low, high) = param_of(name), ends_of(name, ends)
            if isinstance(low, int) and param in scales - others and self._may_be_real(param):
                yield (
                    f"--over {name}={ends} takes whole steps, though `{param}` is only a rate or a probability; "
                    f"to try the values between, write {name}={low:.1f}..{high:.1f}"
                )

    def _params_at(self, point: Point) -> dict[str, Any]:
        return {**self.job.params, **self.space.settings(point)}

    def _own_params(self) -> Mapping[str, Any]:
        """The model's values. One that it leaves open, as PRISM allows, gets the low end of its range."""
        lows = {name: ends_of(name, ends)[0] for name, ends in self.goal.over.items()}
        params = dict(self.job.params)
        try:
            known = self._document.constants(params, ())
        except CosimlaError as error:
            try:
                known = self._document.constants(params | lows, ())
            except CosimlaError:
                raise error from None
        return known

    def _valid_model(self) -> tuple[dict[str, Any], ir.Model]:
        """The parameters and the model at some point where it passes the checks."""
        size, errors = len(self.space.axes), []
        shares = [*np.outer([0.5, 0, 1], np.ones(size)), *np.random.default_rng(0).random((_FIRST_TRIES, size))]
        for point in dict.fromkeys([self.space.given, *map(self.space.at, shares)]):
            try:
                return self._params_at(point), self._document.check(self._params_at(point), self.job.queries)
            except CosimlaError as error:
                errors.append(error)
        raise errors[0]

    def _check_objective(self) -> None:
        objective = self.objective
        is_family = any(query.family == objective.name for query in self._needed.queries)
        constants = self._document.constants(self._valid, self._constant_requests)
        if is_family or (not objective.is_measured and objective.numbers(constants, None).shape[1] != 1):
            hint = f"write sum({objective.text}) or max({objective.text})"
            raise UsageError(f"{self.goal.option} takes one number, and `{objective.text}` has several", hint=hint)

    def _may_be_real(self, param: str) -> bool:
        """Whether the model is valid with values that are not whole. It is not if they size something."""
        values = np.array(self._needed.params[param], float)
        for change in 0.25, -0.25:
            with suppress(CosimlaError):
                self._document.check(self._valid | {param: values + change}, self.requests)
                return True
        return False


def _without_spaces(name: str) -> str:
    return name.replace(" ", "").replace("][", ",")


def _requests(quantities: list[Quantity]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(request for quantity in quantities for request in quantity.requests))


def _uses(model: ir.Model) -> tuple[set[str], set[str]]:
    """The parameters that scale the weight of some rule, and those that the rules or measures use in any other way."""
    scaling = [rule.weight for rule in model.rules if not rule.clock]
    others = [rule.guard for rule in model.rules]
    others += [update.value for rule in model.rules for update in rule.updates]
    others += [arg for rule in model.rules for draw in rule.draws for arg in draw.args]
    others += [part for rule in model.rules if rule.clock for part in rule.clock.parts]
    queried = ir.walk(*(query.value for query in model.queries))
    others += [node for node in queried if node.type is ir.Type.BOOL]
    seen = set(scaling)
    for node in scaling:
        parts = node.operands
        if isinstance(node, ir.Call) and node.op in (ir.Op.IF, ir.Op.PICK):
            others.append(parts[0])
        elif not (isinstance(node, ir.Call) and node.op in _SCALING):
            others += parts
        scaling += [part for part in parts if part not in seen]
        seen.update(parts)
    scales, counts = (
        {param_of(x.name) for x in ir.walk(*each) if isinstance(x, ir.Param)} for each in (scaling, others)
    )
    return scales, counts
