"""The plot of how an answer's error fell as a run went on."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from cosimla_dsl.output.plots.canvas import BLUE
from cosimla_dsl.output.plots.scales import log_ticks
from cosimla_dsl.result import Answer, Distribution, Estimate, Result


def error_of(answer: Answer | None) -> float:
    """An answer's half-width, or a distribution's total error; 0 if it has neither."""
    if isinstance(answer, Distribution):
        return answer.tv_error or 0
    if isinstance(answer, Estimate) and answer.low is not None and answer.high is not None:
        return answer.high / 2 - answer.low / 2
    return 0


def errors(result: Result, name: str) -> NDArray[np.float64]:
    """Return a row (steps, error) for each checkpoint that has an error."""
    stages = {stage.steps: stage.results.get(name) for stage in result.history} | {result.work.steps: result[name]}
    rows = [(steps, error_of(stages[steps])) for steps in sorted(stages)]
    return np.array([row for row in rows if row[0] > 0 and 0 < row[1] < np.inf], dtype=float)


def error_against_work(result: Result, name: str, axes: Axes) -> str:
    """Plot a query's error against the simulated steps, beside the Monte Carlo rate 1 / √steps."""
    steps, sizes = errors(result, name).T
    what = "total error" if isinstance(result[name], Distribution) else "half-width of the interval"
    guide = np.array([min(steps[0], steps[-1] / 10), steps[-1]])
    axes.loglog(guide, sizes[-1] * np.sqrt(steps[-1] / guide), "--", color="#9aa5b1", label="1 / √steps")
    axes.loglog(steps, sizes, "o-", color=BLUE, ms=4, label="this run")
    log_ticks(axes.xaxis)
    log_ticks(axes.yaxis)
    axes.legend()
    axes.set(xlabel="simulated steps", ylabel=what)
    return (
        f"The {what} of {name} as the run went on. The dashed line is the rate of more paths alone. "
        "The last point also covers the solver's rounding."
    )
