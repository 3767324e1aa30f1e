"""A finished or interrupted run as a `Result`."""

from cosimla_dsl.analyses.base import Analysis
from cosimla_dsl.analyses.estimate import FAR_FROM_GOAL, QueryEstimate
from cosimla_dsl.control.answers import answer, require_value
from cosimla_dsl.control.rounds import Rounds
from cosimla_dsl.result import Checkpoint, Distribution, Estimate, Result, Work


def estimates_so_far(rounds: Rounds) -> list[QueryEstimate]:
    whole = [estimates for _, estimates in rounds.history if all(estimate.presentable for estimate in estimates)]
    return whole[-1] if whole else []


def summarise(rounds: Rounds, estimates: list[QueryEstimate], partial: bool) -> Result:
    model, options, analyses = rounds.model, rounds.options, rounds.analyses
    budget = rounds.budget
    for estimate in estimates:
        require_value(estimate)

    def shown(estimates: list[QueryEstimate]) -> dict[str, Estimate | Distribution]:
        return {each.query.name: answer(each, model) for each in estimates if each.presentable}

    warnings = [*model.warnings]
    warnings += (f"{each.query.name}: {doubt.warning}" for each in estimates for doubt in each.doubts if doubt.warning)
    missed = ", ".join(each.query.name for each in estimates if _can_miss(each) and not each.meets_goal)
    missed_tolerance = options.has_tolerance and bool(missed) and not partial
    by_default = not (options.has_tolerance or options.steps or options.paths or partial)
    far_off = any(_can_miss(each) and each.width > FAR_FROM_GOAL * each.goal for each in estimates)
    if missed_tolerance:
        limit = "--seconds" if budget.clock.has_decided else "--max-steps"
        warnings.append(f"{missed}: the tolerance was missed; raise {limit}, or give --atol for a value near 0")
    if rounds.sampling.cut_short:
        warnings.append("--max-steps did not allow as many paths as --paths asked for; raise it")
    busiest = max(analyses, key=_effort, default=None)
    return Result(
        model=model.name,
        estimator=options.estimator if options.estimator != "auto" else busiest.name if busiest else "exact",
        seed=options.seed or 0,
        confidence=options.confidence,
        params=dict(model.params),
        results=shown(estimates),
        work=Work(sum(analysis.states for analysis in analyses), budget.steps, budget.paths, budget.clock.elapsed),
        warnings=tuple(dict.fromkeys(warnings)),
        sets="; ".join(dict.fromkeys(analysis.description for analysis in analyses)),
        reasons=tuple(dict.fromkeys(reason for analysis in analyses for reason in analysis.reasons)),
        history=tuple(Checkpoint(steps, shown(earlier)) for steps, earlier in rounds.history),
        missed_tolerance=missed_tolerance,
        partial=partial,
        missed_aim=by_default and far_off,
        out_of_time=budget.clock.has_decided,
    )


def _effort(analysis: Analysis) -> tuple[int, float]:
    """The steps on its compiled model; and for those that share one, the work of its own sample."""
    return analysis.context.meter.steps * bool(len(analysis.costs)), analysis.steps * analysis.step_work


def _can_miss(estimate: QueryEstimate) -> bool:
    return estimate.simulated or estimate.extrapolated
