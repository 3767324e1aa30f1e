"""Upper bounds on counts, from weighted sums of them that no jump raises, as in a closed network."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction

from cosimla_dsl.ir.polynomials import Polynomial, Ranges
from cosimla_dsl.methods.moments.jumps import Jump

_MOST_RAISES = 8  # of one count's weight. In a cycle that multiplies its molecules they would never end


def conserved_caps(jumps: Sequence[Jump], box: Ranges, start: Mapping[int, int]) -> dict[int, int]:
    """An upper bound for each count that is part of such a sum."""
    touching = defaultdict(list)
    for jump in jumps:
        for variable in jump.changes:
            touching[variable].append(jump)

    def caps(weights: Mapping[int, int]) -> dict[int, int]:
        network, totals = networks(set(weights), touching), Counter[int]()
        for variable, weight in weights.items():
            totals[network[variable]] += weight * (start[variable] - int(box[variable].low))
        return {each: int(box[each].low) + totals[network[each]] // weight for each, weight in weights.items()}

    weights, has_raised = _weights(jumps, touching, box, _MOST_RAISES)
    found = caps(weights)
    if has_raised:  # the plain sum may keep other counts, or bound them better
        for variable, cap in caps(_weights(jumps, touching, box, 0)[0]).items():
            found[variable] = min(cap, found.get(variable, cap))
    return found


def _weights(
    jumps: Sequence[Jump], touching: Mapping[int, Sequence[Jump]], box: Ranges, most_raises: int
) -> tuple[dict[int, int], bool]:
    """Weights for some counts, whose sum no jump raises; and whether any weight had to be raised from 1.

    Where a jump raises the sum, what it uses up gets a larger weight. Failing that, one of its products is left out.
    """
    weights = {variable: 1 for variable, own in box.items() if not own.is_phase and own.low > -math.inf}
    decays = {variable for jump in jumps if len(jump.changes) == 1 for variable in jump.changes}
    raises, pending = Counter[int](), dict.fromkeys(jumps)
    while pending:
        jump, _ = pending.popitem()
        changes = {variable: change for variable, change in jump.changes.items() if variable in weights}
        gain = Polynomial.sum(change * weights[variable] for variable, change in changes.items())
        if jump.keeps_nonnegative(-gain, box):
            continue
        used_up = (variable for variable, change in changes.items() if change.is_constant and change.constant < 0)
        altered = next(used_up, None)
        if altered is not None and gain.is_constant and raises[altered] < most_raises:
            weights[altered] += math.ceil(Fraction(gain.constant) / -changes[altered].constant)
            raises[altered] += 1
        else:
            products = [variable for variable, change in changes.items() if not jump.keeps_nonnegative(-change, box)]
            altered = max(products or changes, key=decays.__contains__)  # a by-product, rather than what made it
            del weights[altered]
        pending |= dict.fromkeys(touching[altered])
    return weights, bool(raises)


def networks(variables: set[int], touching: Mapping[int, Sequence[Jump]]) -> dict[int, int]:
    """For each variable, the first of those to which jumps connect it."""
    network: dict[int, int] = {}
    for first in sorted(variables):
        pending = [first]
        while pending:
            if (variable := pending.pop()) in variables and variable not in network:
                network[variable] = first
                pending += (other for jump in touching[variable] for other in jump.changes)
    return network
