"""The controller's decisions, as a table. Nothing here compiles a kernel."""

import subprocess
import sys

import pytest

from cosimla_dsl.control.controller import Action, Aim, Decision, Stage, Standing, decide

M = 2**20
TOLERANCE, STEPS, PATHS = Aim(1000 * M), Aim(1000 * M, fixed_steps=True), Aim(1000 * M, fixed_paths=True)


def pilot(size, spent=0, needed=0, **more):
    return Standing(Stage.PILOT, size, spent, needed, **{"refined": True, **more})


def final(size, spent=0, needed=0, **more):
    return Standing(Stage.FINAL, size, spent, needed, **{"refined": True, **more})


TABLE = {
    "a run starts with a probe": (TOLERANCE, Standing(Stage.EMPTY), Action.PROBE, 0),
    "an exact chain is solved at once": (TOLERANCE, Standing(Stage.EMPTY, simulates=False), Action.CONCLUDE, 0),
    "and then it is done": (TOLERANCE, final(0, simulates=False, refined=False), Action.STOP, 0),
    "unless it has a remedy": (TOLERANCE, final(0, simulates=False, refined=False, has_remedy=True), Action.REFINE, 0),
    "the sets may grow before more steps": (TOLERANCE, pilot(1000, refined=False), Action.REFINE, 0),
    "a pilot that looks good is not trusted": (TOLERANCE, pilot(1000), Action.SAMPLE, M),
    "unless it is long, and of a set size": (TOLERANCE, pilot(2 * M, is_least=True), Action.CONCLUDE, 0),
    "a set size alone will not do": (TOLERANCE, pilot(M // 2, is_least=True), Action.SAMPLE, M),
    "nor one that misses": (TOLERANCE, pilot(2 * M, needed=5 * M, is_least=True), Action.SAMPLE, 6 * M),
    "a sample has a margin": (TOLERANCE, pilot(M, needed=10 * M), Action.SAMPLE, 12 * M),
    "a far goal needs another pilot": (TOLERANCE, pilot(1000, needed=10 * M), Action.PILOT, 0.75 * M),
    "which may be long enough to end on": (TOLERANCE, pilot(M, needed=900 * M), Action.SAMPLE, 32 * M),
    "a met tolerance stops": (TOLERANCE, final(M, refined=False), Action.STOP, 0),
    "a near miss extends": (TOLERANCE, final(M, needed=2 * M), Action.EXTEND, 2.4 * M),
    "a wide miss starts afresh": (TOLERANCE, final(M, needed=10 * M), Action.SAMPLE, 12 * M),
    "the last steps extend": (TOLERANCE, final(500 * M, 600 * M, 10**12), Action.EXTEND, 900 * M),
    "too few steps are left": (TOLERANCE, final(900 * M, 990 * M, 10**12), Action.STOP, 0),
    "a pilot that took the budget is the run": (TOLERANCE, pilot(600 * M, 700 * M), Action.CONCLUDE, 0),
    "a remedy beats a met tolerance": (TOLERANCE, final(M, M, refined=False, has_remedy=True), Action.REFINE, 0),
    "if it can be paid for": (TOLERANCE, final(600 * M, 700 * M, refined=False, has_remedy=True), Action.STOP, 0),
    "and has not been tried": (TOLERANCE, final(M, M, has_remedy=True), Action.STOP, 0),
    "a budget is approached by leaps": (STEPS, pilot(M // 32), Action.PILOT, M),
    "and then spent": (STEPS, pilot(40 * M, 50 * M), Action.SAMPLE, 950 * M),
    "half of it survives new designs": (STEPS, pilot(40 * M, 2000 * M), Action.SAMPLE, 460 * M),
    "a spent budget stops": (STEPS, final(950 * M, 1000 * M, 10**12, refined=False), Action.STOP, 0),
    "equal paths need no pilot": (PATHS, Standing(Stage.EMPTY, needs_pilot=False), Action.RUN_PATHS, 0),
    "planned paths do": (PATHS, Standing(Stage.EMPTY), Action.PROBE, 0),
    "and follow it": (PATHS, pilot(1000, needed=10**12), Action.RUN_PATHS, 0),
    "and are the answer": (PATHS, final(1000, needed=10**12, refined=False), Action.STOP, 0),
}


@pytest.mark.parametrize(("aim", "standing", "action", "steps"), TABLE.values(), ids=TABLE)
def test_decision(aim, standing, action, steps):
    assert decide(aim, standing) == Decision(action, pytest.approx(steps))


def test_the_controller_needs_no_numerical_code():
    script = "import sys, cosimla_dsl.control.controller; print(sorted({'numpy', 'llvmlite'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"
