"""Reads the options out of a hint, as a user would who follows it."""

import re

_OPTION = re.compile(r"--(estimator|steps|paths|max-steps|max-states|seconds|rtol|atol) ([\w.-]*\w)")
_MORE_ESTIMATORS = re.compile(r"--estimator [\w-]+((?:, [\w-]+)* or [\w-]+)")


def ways_to_follow(hint):
    """The options to set for each piece of advice, and each estimator in it, that needs no change to the model."""
    ways = []
    for piece in hint.split("; "):
        if "`" in piece or not re.match("(or )?(use|simulate|allow|give|settle) ", piece):
            continue
        if options := {name.replace("-", "_"): value for name, value in _OPTION.findall(piece)}:
            others = re.findall(r"(?:,| or) ([\w-]+)", more[1]) if (more := _MORE_ESTIMATORS.search(piece)) else []
            ways += [options, *({"estimator": other} for other in others)]
    return ways


def progress(before, after, warning):
    """How the answer `x` of a second run has got further than that of the first, which had this warning; or None."""
    one, other = before["x"], after["x"]
    if warning not in " ".join(after.warnings):
        return "the warning has gone"
    if other.high - other.low < one.high - one.low:
        return "the interval is narrower"
    is_other_run = after.work.steps > 2 * before.work.steps or after.estimator != before.estimator
    return "the run is longer, or by another method" if is_other_run else None
