"""A model as plain data, and its text in the .chain language.

A formula is text that means the same in that language and in Python: arithmetic, `min` and `max` of two numbers,
`flow`, `time`, `sin`, `schedule` with equal steps, and single comparisons, which `and` may join.
"""

from dataclasses import dataclass, field, replace

WAVE_CEILING = 1.75  # no value of the `let` named `wave` is higher


@dataclass(frozen=True)
class Law:
    """The law of a draw or of a clock's time. Its arguments are formulas, and the law `fixed` is its one argument."""

    name: str
    arguments: tuple[str, ...]

    def __str__(self):
        return self.arguments[0] if self.name == "fixed" else f"{self.name}({', '.join(self.arguments)})"


@dataclass(frozen=True)
class Clock:
    law: Law
    copies: str = "1"
    speed: str = "1"

    def __str__(self):
        copies = f" copies {self.copies}" if self.copies != "1" else ""
        speed = f" speed {self.speed}" if self.speed != "1" else ""
        return f"after {self.law}{copies}{speed}"


@dataclass(frozen=True)
class Rule:
    """A rule has a clock, times `at` which it fires, or a weight: its rate, probability or weight, or `rest`."""

    name: str
    updates: dict[str, str]  # the new value of each variable that changes
    guard: str | None = None
    weight: str | None = None
    clock: Clock | None = None
    draws: dict[str, Law] = field(default_factory=dict)
    at: tuple[float, ...] = ()

    def text(self, weight_word, places=()):
        """The updates of `places` are written as moves, and a rate in proportion to one of them with `each`."""
        guard = f" when {self.guard}" if self.guard else ""
        weight, _, owner = (self.weight or "").rpartition(" * ")
        if weight_word != "rate" or owner not in places:
            weight, owner = self.weight, None
        timing = self.clock or (f"at {list(self.at)}" if self.at else f"{weight_word} {weight}")
        draws = "".join(f" draw {name} ~ {law}" for name, law in self.draws.items())
        updates = ", ".join(_update(name, value, places, owner) for name, value in self.updates.items())
        each = f" each {owner}" if owner else ""
        return f"rule {self.name}{each}{guard} {timing}{draws}: {updates or 'stay'}"


def _update(name, value, places, owner):
    if name in places and value == f"{name} - 1":
        return f"{name} ->" if name == owner else f"any {name} ->"
    if name in places and value == f"{name} + 1":
        return f"-> {name}"
    return f"{name} += {value.removeprefix(f'{name} + ')}" if value.startswith(f"{name} + ") else f"{name} = {value}"


@dataclass(frozen=True)
class Description:
    kind: str  # ctmc, dtmc or gsmp
    weight_word: str  # rate, prob or weight
    params: dict[str, float]
    capacities: dict[str, int | None]  # each variable is in 0..capacity
    initial: dict[str, int]
    lets: dict[str, str]
    rules: list[Rule]
    period: float | None = None
    grid: float | None = None  # if it depends on time: its steps, `at` rules and deadlines are at multiples of this
    places: tuple[str, ...] = ()  # the variables whose updates are written as moves

    def with_params(self, **params):
        return replace(self, params=self.params | params)

    def begun_at(self, start):
        return replace(self, initial=start)

    def text(self):
        lines = [f"{self.kind} mixed" + (f" period {self.period}" if self.period else "")]
        lines += [f"param {name} = {value}" for name, value in self.params.items()]
        lines += [f"state {name} in 0..{top or ''} init {self.initial[name]}" for name, top in self.capacities.items()]
        lines += [f"let {name} = {formula}" for name, formula in self.lets.items()]
        lines += [rule.text(self.weight_word, self.places) for rule in self.rules]
        return "\n".join(lines) + "\n"
