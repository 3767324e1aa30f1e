"""Storm as a peer, and as the source of a matrix for an independent solve."""

import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path

from speed_parts.processes import Run, apart, process, stop_after

# All that a user of Storm would run. The alarm's signal ends the process, even in native code.
_SCRIPT = """
import signal, sys, stormpy
path, constants, query, setting, limit = sys.argv[1:]
signal.setitimer(signal.ITIMER_REAL, float(limit))
program = stormpy.parse_prism_program(path, prism_compatibility=True)
program, properties = stormpy.instantiate_constants(program, constants, stormpy.parse_properties(query, program))
model = stormpy.build_model(program, properties)
environment = stormpy.Environment() if setting == "fast" else None
result = stormpy.model_checking(model, properties[0], only_initial_states=True, environment=environment)
print(model.nr_states, float(result.get_value(model.initial_states[0])))
"""


@dataclass(frozen=True)
class Problem:
    """A long-run mean of a PRISM model: of a named reward, or else of a condition."""

    path: Path
    constants: str = ""
    reward: str = ""
    condition: str = ""

    @property
    def query(self):
        return f'R{{"{self.reward}"}}=? [ S ]' if self.reward else f"S=? [ {self.condition} ]"


def solve(problem, limit, *, fast):
    """The time to build and solve, with the default (sound) setting or the fast one."""
    run = apart(_solve, problem, limit, fast)
    return replace(run, seconds=limit) if run.stopped else run


def command(path, constants, query, *, fast=False, limit=0):
    """The time of a whole process. A limit of 0 is none."""
    run = process([sys.executable, "-c", _SCRIPT, path, constants, query, "fast" if fast else "default", limit])
    if run.stopped:
        return run
    states, value = run.text.split()[-2:]
    return replace(run, value=float(value), states=int(states))


def reference(problem, *, direct):
    """The answer from SciPy on Storm's matrix, refined until it moves by less than 1e-11 of itself."""
    return apart(_reference, problem, direct).value


def _parse(problem):
    import stormpy

    program = stormpy.parse_prism_program(problem.path, prism_compatibility=True)
    properties = stormpy.parse_properties(problem.query, program)
    return stormpy.instantiate_constants(program, problem.constants, properties)


def _solve(problem, limit, fast):
    import stormpy

    program, properties = _parse(problem)
    environment = stormpy.Environment() if fast else None
    stop_after(limit)
    started = time.perf_counter()
    model = stormpy.build_model(program, properties)
    result = stormpy.model_checking(model, properties[0], only_initial_states=True, environment=environment)
    seconds = time.perf_counter() - started
    stop_after(0)
    return Run(seconds, float(result.get_value(model.initial_states[0])), states=model.nr_states)


def _rates_and_rewards(problem):
    import numpy as np
    import stormpy
    from scipy import sparse

    program, properties = _parse(problem)
    model = stormpy.build_model(program, properties)
    matrix, size = model.transition_matrix, model.nr_states
    starts = np.cumsum([0, *(len(matrix.get_row(state)) for state in range(size))])
    entries = np.fromiter(((entry.column, entry.value) for entry in matrix), "i4,f8", matrix.nr_entries)
    rates = sparse.csr_array((entries["f1"].copy(), entries["f0"].copy(), starts), shape=(size, size))
    rewards = np.zeros(size)
    if problem.reward:
        structure = model.get_reward_model(problem.reward)
        if structure.has_state_rewards:
            rewards += structure.state_rewards
        if structure.has_state_action_rewards:  # the mean reward of a jump
            rewards += rates.sum(axis=1) * structure.state_action_rewards
    else:
        holds = stormpy.model_checking(model, properties[0].get_raw_formula().subformula)
        rewards[list(holds.get_truth_values_vector())] = 1
    return rates, rewards


def _reference(problem, direct):
    import numpy as np
    from scipy import sparse
    from scipy.sparse import linalg

    rates, rewards = _rates_and_rewards(problem)
    rates -= sparse.diags_array(rates.diagonal())
    leaving = rates.sum(axis=1)
    balance = sparse.csc_array(sparse.diags_array(leaving) - rates.T)
    if direct:  # inverse iteration
        shifted = sparse.csc_array(balance + sparse.diags_array(1e-10 * leaving))
        correction = linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
    else:
        sweep = linalg.splu(sparse.tril(balance, format="csc"), "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
        gauss_seidel = linalg.LinearOperator(balance.shape, sweep.solve)

        def correction(residual):
            scale = np.abs(residual).max()
            return scale * linalg.bicgstab(balance, residual / scale, rtol=1e-4, maxiter=500, M=gauss_seidel)[0]

    law, previous = np.full(len(rewards), 1 / len(rewards)), np.inf
    for _ in range(12):
        residual = balance @ law
        law -= correction(residual - residual.sum() * law)  # the system is singular: a residual must add up to 0
        law /= law.sum()
        value, imbalance = law @ rewards, np.abs(balance @ law).sum() / (law @ leaving)
        if abs(value - previous) < 1e-11 * abs(value) and imbalance < 1e-12:
            return Run(0.0, float(value))
        previous = value
    raise ArithmeticError(f"the reference solve of {problem.path.name} did not settle")
