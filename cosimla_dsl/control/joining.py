"""One result from those of several runs, each of which has answered some queries of a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.errors import BudgetError
from cosimla_dsl.result import Member, Result, Work
from cosimla_dsl.result.families import short_list


def joined(model: ir.Model, parts: Sequence[Result], unanswered: Mapping[str, BudgetError], like: Result) -> Result:
    """Join the parts, in the order of the model's queries. `like` gives the seed and the like, if there is no part."""
    answers = {name: answer for part in parts for name, answer in part.results.items()}
    earlier = {name: reason for part in parts for name, reason in part.unanswered.items()}
    works = [part.work for part in parts]
    return replace(
        max(parts, key=lambda part: part.work.steps, default=like),
        params=dict(model.params),
        results={query.name: answers[query.name] for query in model.queries if query.name in answers},
        work=total_work(works, sum(work.seconds for work in works)),
        warnings=tuple(
            dict.fromkeys([*(each for part in parts for each in part.warnings), *_excuses(model, unanswered)])
        ),
        sets="; ".join(dict.fromkeys(part.sets for part in parts if part.sets)),
        reasons=tuple(dict.fromkeys(reason for part in parts for reason in part.reasons)),
        approaches=tuple(dict.fromkeys(each for part in parts for each in part.approaches)),
        history=(),
        proof=next((part.proof for part in parts if part.proof), None),
        missed_tolerance=any(part.missed_tolerance for part in parts),
        advice_on_aim=next((part.advice_on_aim for part in parts if part.missed_aim), ""),
        missed_aim=any(part.missed_aim for part in parts),
        members={name: member for name, member in members_of(model).items() if name in answers},
        unanswered=earlier | {name: _in_one_line(error) for name, error in unanswered.items()},
    )


def total_work(works: Sequence[Work], seconds: float) -> Work:
    """The work of several runs, one after another."""
    states = max((work.states for work in works), default=0)
    return Work(states, sum(work.steps for work in works), sum(work.paths for work in works), seconds)


def members_of(model: ir.Model) -> dict[str, Member]:
    """The model's queries that belong to a family, by name."""
    return {query.name: Member(query.family, dict(query.indices)) for query in model.queries if query.family}


def _excuses(model: ir.Model, unanswered: Mapping[str, BudgetError]) -> list[str]:
    """A warning for each reason for which some queries have no answer."""
    names_by_reason: dict[str, list[str]] = {}
    for name, error in unanswered.items():
        names_by_reason.setdefault(_in_one_line(error), []).append(name)
    members = members_of(model)
    return [f"{short_list(names, members)}: no answer, because {reason}" for reason, names in names_by_reason.items()]


def _in_one_line(error: BudgetError) -> str:
    return "; ".join(filter(None, [error.message, error.hint]))
