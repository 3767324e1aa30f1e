"""The errors that end a simulation: faults in a kernel, and paths that do not come back.

A kernel reports only a status and a state. The interpreter evaluates that state again to find the cause.
"""

from cosimla_dsl import ir
from cosimla_dsl.advice import Advice, MoreSteps, MoreWork, Use, WithSet
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.codegen.timetable import MOST_ROOM, MOST_STALLED
from cosimla_dsl.errors import BudgetError, CosimlaError, NoSteadyState
from cosimla_dsl.ir.interpret import Fault, diagnose, diagnose_clock, evaluate
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.simulation.workspace import KernelFault

_ADVICE_MARGIN = 2  # times the steps that seem needed, since a forecast is rough
FAR_LONGER = 4  # times its steps so far are advised for a path whose end cannot be forecast
_MOST_ADVISED_STEPS = 1e14  # some weeks of one core


def more_budget(steps: float, step_work: float) -> list[Advice]:
    """Advise the limit that would pay for so many steps on one core; or nothing, if no run could take that many."""
    advised = _ADVICE_MARGIN * steps
    return [MoreWork(advised, advised * step_work / SECOND)] if steps <= _MOST_ADVISED_STEPS else []


def explain(model: ir.Model, request: Request, nodes: list[ir.Measure], stop: KernelFault) -> CosimlaError:
    """Word a kernel's fault as an error that names the state and, if it can, the rule or the reward."""
    state = f"the state {model.describe(stop.state)}"
    if stop.status == lanes.WIDE:
        return CosimlaError(
            f"in {state}, the draws have too many outcomes to list them in an exact row",
            next(draw.span for rule in model.rules for draw in rule.draws),
            [Use("auto", "semi-regen", "time-average", "simulation", purpose="to simulate them")],
        )
    if (timeline := model.timeline) and stop.status == lanes.FAULT:
        *own, count = stop.state
        if fault := timeline.explain(tuple(own), timeline.times_in(count), count):
            return fault
        if any(rule.thinning for rule in model.rules) or ir.SAMPLED in request.nodes:
            return timeline.unbounded(tuple(own), count)
    if stop.clock is not None:
        return _explain_clocks(model, stop, stop.clock)
    if stop.status == lanes.VANISHES:
        names = " or ".join(param.name for param in request.params)
        return diagnose(model, stop.state) or CosimlaError(
            f"there is no derivative by {names} at this value: in {state}, "
            "a rate or probability vanishes or has no finite slope, so the parameter decides which transitions exist",
            next(node.span for node in nodes if node.wrt),
            "take the derivative at a value a little way off",
        )
    conditions = [expr for expr in (request.horizon.until, model.truncation, model.regeneration) if expr]
    rewards = [arg for node in nodes for arg in node.args[: 2 if node.is_law else 1]]
    if _is_target(model, request, stop.state):
        rewards = []
    fault = diagnose(model, stop.state, [*rewards, *conditions], stop.origin, stop.rule, stop.drawn, stop.for_time)
    if fault:
        return fault
    fault = Fault(f"in {state}, a sum along the path overflows", nodes[0].span if nodes else None)
    fault.overflow = True
    return fault


class CrowdedError(CosimlaError):
    """More clocks were set than there is room for. The run can start again with more."""


def _explain_clocks(model: ir.Model, stop: KernelFault, number: int) -> CosimlaError:
    """Word a fault in the clocks of the rule with this number. If that is negative, no single rule is at fault."""
    state = f"the state {model.describe(stop.state)}"
    rule = model.rules[number] if number >= 0 else next(rule for rule in model.rules if rule.clock)
    if stop.status == lanes.CROWDED:
        whose = f"rule `{rule.name}` has" if number >= 0 else "the rules have"
        hint = "check that the model is stable. If the times are exponential, any number will do"
        return CrowdedError(f"in {state}, {whose} more than {MOST_ROOM:,} clocks running", rule.span, hint)
    if stop.status == lanes.TIMELESS:
        return CosimlaError(
            f"time has stopped passing: rule `{rule.name}` made the last of over {MOST_STALLED:,} events at one "
            f"instant, which led to {state}",
            rule.span,
            "give some rule in this loop a time above 0",
        )
    fault = diagnose_clock(model, stop.state, rule)
    return fault or Fault(f"in {state}, a time of rule `{rule.name}` overflows", rule.span, overflow=True)


def _is_target(model: ir.Model, request: Request, state: ir.State) -> bool:
    try:
        return bool(request.horizon.until and evaluate(model, request.horizon.until, state))
    except Fault:
        return False


def no_stationary_law(model: ir.Model, variable: int) -> CosimlaError:
    """Word the error for a long-run measure of a chain that drifts to infinity in this variable."""
    growing = model.variables[variable]
    return NoSteadyState(
        f"{growing.name} drifts away, however far it has gone, so paths do not return and there is no stationary law",
        growing.span,
        f"check that the model is stable. If {growing.name} only counts events, ask for their rate: `mean(flow(RULE))`",
    )


def escapes(model: ir.Model, variable: int, towards_target: bool) -> CosimlaError:
    """Word the error for paths that drift to infinity, when the measure has a target or a discount."""
    growing = model.variables[variable]
    bound = f"add a bound such as `before {growing.name} >= 1000`, to count a far path as lost"
    if towards_target:
        return CosimlaError(
            f"{growing.name} drifts away, and the target may lie further out than paths can be followed",
            growing.span,
            [MoreWork(), bound],
        )
    sets = [WithSet("leave out the `truncation` and `regeneration`")] if model.truncation or model.regeneration else []
    return CosimlaError(
        f"{growing.name} drifts away, so some paths never return, and this estimator has to wait for them",
        growing.span,
        [*sets, Use("auto", "cosimla", purpose="to allow for paths that escape"), bound, "ask with a deadline"],
    )


def too_slow(model: ir.Model, variable: int, state: ir.State, steps: int, more: list[Advice]) -> CosimlaError:
    """Word the error for a path that has used up the budget while this variable was still growing."""
    growing = model.variables[variable]
    return BudgetError(
        f"a path did not return in {steps:,} steps, and {growing.name} had not settled, at {state[variable]:,}. "
        "The chain mixes too slowly for paths to finish, or else has no stationary law",
        growing.span,
        [*more, "check that the model is stable"],
    )


def far_start(model: ir.Model, place: ir.State, steps: float, more: list[Advice]) -> CosimlaError:
    """Word the error for a chain that settles too far from its initial state for a path to get there."""
    return BudgetError(
        f"the chain settles around {model.describe(place)}, and a path takes about {steps:.1e} steps to get there",
        hint=["start it there with `init`", *more],
    )


def lost(model: ir.Model, state: ir.State, steps: int, more: list[Advice]) -> CosimlaError:
    """Word the error for a path that has settled away from the regeneration set. With `more`, it may yet return."""
    given = model.regeneration or model.truncation
    other_set = ["choose a set that the chain keeps coming back to, or none"] if given else []
    return (BudgetError if more else CosimlaError)(
        f"a path did not return to the regeneration set in {steps:,} steps, and stayed around {model.describe(state)}: "
        "the chain leaves that set for good, or comes back too rarely",
        given.span if given else None,
        [*other_set, Use("time-average", "auto"), *more, "ask with a deadline"],
    )


def time_too_slow(steps: float, is_periodic: bool) -> CosimlaError:
    """Word the error for a long run that is out of reach, since a path was given up after this many steps."""
    goal = "get through a period" if is_periodic else "get to where `time` stops having an effect"
    return BudgetError(
        f"a path needs over {steps:,.0f} steps to {goal}, and a run of this length cannot afford enough of those",
        hint=[MoreSteps(), "check that the model is stable", "ask for `mean(f within t)`"],
    )


def never_fresh(model: ir.Model) -> CosimlaError:
    """Word the error for a model with clocks that was never seen to regenerate."""
    within, advice = (" into the `regeneration` set", ["leave the set out"]) if model.regeneration else ("", [])
    return CosimlaError(
        f"the model does not regenerate: in a pilot run, every step{within} left some old clock running or paused",
        model.regeneration.span if model.regeneration else None,
        [Use("time-average", purpose="to do without regeneration"), *advice],
    )


def tilt_runs_away(model: ir.Model, state: ir.State) -> CosimlaError:
    """Word the error for a path that importance sampling has driven away for good."""
    return CosimlaError(
        f"tilted paths do not return to the regeneration set: one was still at {model.describe(state)}",
        hint="end the tilt with `tilt until CONDITION`, or use --importance off",
    )


def too_long(steps: int, step_work: float) -> CosimlaError:
    """Word the error for a budget of steps that does not finish the first round of paths."""
    return BudgetError(
        f"paths take so long to return that {steps:,} steps did not finish a first few from each start",
        hint=["choose a larger regeneration set", *more_budget(FAR_LONGER * steps, step_work)],
    )
