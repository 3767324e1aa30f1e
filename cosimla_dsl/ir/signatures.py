"""How each measure is written. The front end needs to know that without loading the code that computes one."""

# The arguments as a message shows them, by their number and the words between them.
Forms = dict[tuple[int, str | None], str]

OF_A_REWARD: Forms = {(1, None): "f"}
_OF_THE_LAW: Forms = OF_A_REWARD | {
    (2, "at"): "f at t",
    (2, "given"): "f given condition",
    (3, "given at"): "f given condition at t",
}

# The kinds of measure that have a deadline, each with the function that a query calls for it.
WITH_DEADLINE = {
    "mean at": "mean",
    "variance at": "variance",
    "distribution at": "distribution",
    "total within": "total",
    "reach within": "reach",
    "next": "next",
}
_DIFFERENTIABLE = (
    *("total", "reach", "discounted", "moment of time_to", "variance of time_to"),
    *("mean at", "next", "reach within", "total within"),
)
# The kinds of measure that have a derivative, each with the kind of that derivative.
DERIVATIVES = {"mean": "derivative"} | {kind: f"derivative of {kind}" for kind in _DIFFERENTIABLE}
DIFFERENTIATED = {slope: kind for kind, slope in DERIVATIVES.items()}
# Each kind that is no function itself, with the function whose arguments it begins with.
FUNCTIONS = (
    WITH_DEADLINE
    | {"moment of time_to": "reach", "variance of time_to": "reach"}
    | dict.fromkeys(DIFFERENTIATED, "derivative")
)

# A `Measure` class whose kind is missing here adds itself, as `kind(f)`.
MEASURES: dict[str, Forms] = {
    "mean": _OF_THE_LAW | {(2, "within"): "f within t", (3, "given within"): "f given condition within t"},
    "variance": _OF_THE_LAW
    | {(2, "within"): "sojourn within t", (3, "given within"): "sojourn given condition within t"},
    "next": OF_A_REWARD,
    "tavc": OF_A_REWARD,
    "bias": OF_A_REWARD,
    "derivative": {(2, "wrt"): "measure wrt p"},
    "total": {
        (2, "until"): "f until condition",
        (2, "within"): "f within t",
        (3, "until within"): "f until condition within t",
    },
    "reach": {
        (1, None): "condition",
        (2, "before"): "condition before other",
        (2, "within"): "condition within t",
        (3, "before within"): "condition before other within t",
        (2, "after"): "condition after s",
        (3, "before after"): "condition before other after s",
        (3, "after within"): "condition after s within t",
        (4, "before after within"): "condition before other after s within t",
    },
    "quantile": {
        (2, None): "x, p",
        (3, ", at"): "x, p at t",
        (3, ", given"): "x, p given condition",
        (4, ", given at"): "x, p given condition at t",
        (4, ", at given"): "x, p at t given condition",
        (3, ", within"): "sojourn, p within t",
        (4, ", given within"): "sojourn, p given condition within t",
        (4, ", within given"): "sojourn, p within t given condition",
    },
    "discounted": {(2, "rate"): "f rate r", (2, "factor"): "f factor g"},
    "distribution": {
        (1, None): "x",
        (2, None): "x, y",
        (2, "at"): "x at t",
        (3, ", at"): "x, y at t",
        (2, "given"): "x given condition",
        (3, ", given"): "x, y given condition",
        (3, "given at"): "x given condition at t",
        (4, ", given at"): "x, y given condition at t",
    },
}
