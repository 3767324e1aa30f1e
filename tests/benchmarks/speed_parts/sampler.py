"""Steps a second. Ours include the paths' bookkeeping and the solve. The C loop is built with -O3 -march=native.
rebop draws holding times, where we and the C loop average them; its steps are its run's expected number.
The cost of a draw is from the difference of two run lengths, so it leaves out the fixed cost of the checks.
"""

import math
import re
from functools import partial

from speed_parts import models, ours, release, simulators
from speed_parts.processes import Run, apart, further_steps, in_turn
from speed_parts.table import Row, Target, check, faster, step_costs, step_rate

# Arithmetic on several doubles at once, in x86 and in ARM assembly.
_PACKED = re.compile(r"\bv?(add|mul|div|fn?madd\d+)pd\b|\bf(add|mul|div|mla)\b.*\.2d")
_SCALAR = re.compile(r"\bv?(add|mul|div|fn?madd\d+)sd\b|\bf(add|mul|div|madd)\s+d\d")


def _race(what, first, second, least, truth, note=""):
    target = faster(first.step_rate / second.step_rate, least)
    return Row(what, step_rate(first), step_rate(second) + note, target, (first, second), check(truth, first, second))


def tandem(settings):
    paths = 1000 if settings.quick else 150_000
    solve = partial(ours.solve, models.TANDEM, estimator="cosimla", paths=paths)
    one, plain, two = in_turn(settings, solve, partial(simulators.c_loop, paths), partial(solve, threads=2))
    yield _race(f"tandem, M=100, {paths:,} paths from each exit state, against C", one, plain, 4, models.TANDEM_MEAN)
    yield _race("the same on two threads, against one", two, one, 1.8, models.TANDEM_MEAN)


def vector_code(settings):
    code = apart(_assembly).text
    packed, scalar = len(_PACKED.findall(code)), len(_SCALAR.findall(code))
    register = next((f", {name} registers" for name in ("zmm", "ymm") if name in code), "")
    found = f"{packed} packed, {scalar} scalar{register}"
    yield Row("floating-point instructions in tandem's step", found, "", Target("some are packed", packed > 0))


def _assembly():
    from cosimla_dsl.jit import toolchain

    program, _ = ours.program_of(models.TANDEM)
    return Run(0.0, text=toolchain.assembly(program.kernel("step")))


def reaction_networks(settings):
    """Against the faster of rebop's modes. On 80 rules that is the sparse one."""
    steps = 1_000_000 if settings.quick else 100_000_000
    for what, text, network, truth, modes in (
        ("gene expression, 4 rules", models.GENE, simulators.GENE, models.GENE_MEAN, (False, True)),
        ("40 species, 80 rules", models.MANY_SPECIES, simulators.MANY_SPECIES, models.MANY_SPECIES_MEAN, (True,)),
    ):
        solve = partial(ours.solve, text, estimator="time-average", steps=steps)
        rivals = (partial(simulators.rebop, network, steps, sparse=sparse) for sparse in modes)
        mine, *peers = in_turn(settings, solve, *rivals, rounds=2)
        peer = min(peers, key=lambda run: run.seconds)
        yield _race(f"{what}, `time-average` against rebop", mine, peer, 4, truth, f" ({peer.text})")


# Ways to make one draw in each step, in each of which n has the same long-run mean.
_PLAIN = "dtmc draws state n in 0.. rule step prob 1 draw z ~ {}: n = z query n = mean(n)"
_VARIANTS = {
    "a clock": "gsmp draws state n in 0.. rule step after uniform(1, 3) draw z ~ {}: n = z query n = mean(n)",
    "a computed index": """dtmc draws state n in 0.. state x[3] in 0..
        rule step prob 1 draw z ~ {}: n = z, x[1 + min(n, 2)] = z query n = mean(n + 0 * sum(x))""",
}


def _drawing(side, law, mean, model=_PLAIN):
    text = model.format(law.format(mean))
    return partial(side.solve, text, estimator="time-average")


def _mean_with_feedback(base, chance_of_zero):
    """The long-run mean of draws that have the mean `base` after a draw of 0, and `base + 1` after any other."""
    stay, fall = chance_of_zero(base), chance_of_zero(base + 1)
    return base + 1 - fall / (1 - stay + fall)


def draws(settings):
    """A draw whose arguments depend on the state, against the release, and against a constant one with its table."""
    mine, theirs = release.sides(settings)
    steps, small, huge = 500_000 if settings.quick else 10_000_000, 3, 10**9
    for name, law, chance_of_zero in (
        ("Poisson", "poisson({})", lambda mean: math.exp(-mean)),
        ("binomial", "binomial(4 * ({}), 0.25)", lambda mean: 0.75 ** (4 * mean)),
    ):
        for base in (small, huge):
            mean, truth = f"{base} + min(n, 1)", _mean_with_feedback(base, chance_of_zero)
            contenders = [(_drawing(mine, law, mean), 10 * steps), (_drawing(theirs, law, mean), steps)]
            if base == small:
                contenders.append((_drawing(mine, law, small), 10 * steps))
            new, old, *tabled = further_steps(settings, *contenders)
            what = f"a step with a {name} draw of mean near {base:,}, from the state"
            yield step_costs(f"{what}, against {release.COMMIT}", new, old, check(truth, new, old), most=0.333)
            for run in tabled:
                yield step_costs("the same, against constant arguments", new, run, check(small, run))


def draws_in_company(settings):
    """A Poisson draw from the state, in a rule with a clock or with a computed index, against the release."""
    (mine, theirs), steps = release.sides(settings), 500_000 if settings.quick else 10_000_000
    truth = _mean_with_feedback(3, lambda mean: math.exp(-mean))
    for what, model in _VARIANTS.items():
        new, old = (_drawing(side, "poisson({})", "3 + min(n, 1)", model) for side in (mine, theirs))
        new, old = further_steps(settings, (new, 5 * steps), (old, steps))
        what = f"a step with {what} and a draw from the state, against {release.COMMIT}"
        yield step_costs(what, new, old, check(truth, new, old), most=0.333)


COMPARISONS = (tandem, vector_code, reaction_networks, draws, draws_in_company)
