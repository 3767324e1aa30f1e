"""The diagram of a model's variables and rules, as they are written: an array or a family of rules appears once."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.printer import Printer
from cosimla_dsl.output.drawing.diagram import Diagram, Edge, Line

_MOST_INFLUENCES = 3  # dashed arrows to one rule; more would hide the rest, and its label has the rate anyway
_LEGEND = "The variables (shaded) and the rules. An arrow is a rule that moves one job or unit."
_LEGEND_OF_SHAPES = {
    "outside": "A dot is the outside.",
    "rule": "A box is a rule that does more: it takes along the arrows that enter it, and adds along the others.",
    "reset": "A hollow arrowhead points to a variable that the rule sets.",
    "influence": "A dashed arrow comes from a variable that affects the rule, and that the rule does not change.",
}


class _End(NamedTuple):
    """A variable or an element that a rule takes from or adds to, and how much."""

    variable: str
    element: str  # as written, with its indices
    amount: str = "1"


class _Effect(NamedTuple):
    """What a rule does. A move from one of several places counts as taking from each."""

    takes: list[_End]
    adds: list[_End]
    sets: list[_End]  # `amount` is the new value

    @property
    def ends(self) -> list[_End]:
        return [*self.takes, *self.adds, *self.sets]


def place_diagram(program: syntax.ParsedProgram) -> Diagram:
    """Return the diagram with a node for each variable, and an arrow or a box for each rule."""
    drawer = _Drawer(program)
    for rule in program.all(syntax.Rule):
        drawer.draw(rule)
    diagram = drawer.diagram
    used = {*(node.shape for node in diagram.nodes), *(edge.line for edge in diagram.edges)}
    diagram.legend = " ".join([_LEGEND, *(words for shape, words in _LEGEND_OF_SHAPES.items() if shape in used)])
    return diagram


class _Drawer:
    """Starts a diagram with the variables, and adds the rules one by one."""

    def __init__(self, program: syntax.ParsedProgram) -> None:
        self.diagram = Diagram("")
        self._printer = Printer(program)
        self._nodes: dict[str, int] = {}
        self._switches: set[str] = set()  # the variables that hold no number
        for state in program.all(syntax.State):
            for slot in state.slots:
                label = [slot.name.text]
                if slot.sizes:
                    label[0] += f"[{', '.join(f'1..{self._printer.show(size)}' for size in slot.sizes)}]"
                if isinstance(state.domain, syntax.Choices):
                    label.append(self._printer.domain(state.domain))
                if not isinstance(state.domain, syntax.Interval):
                    self._switches.add(slot.name.text)
                self._nodes[slot.name.text] = self.diagram.add("plain", label)
        self._uses = {
            each.name.text: _free_names(each.value, each.formals or ()) for each in program.all(syntax.Definition)
        }

    def draw(self, rule: syntax.Rule) -> None:
        effect = self._effect(rule)
        influences = self._influences(rule, effect)
        if _moves_one(rule, effect):
            self._draw_arrows(rule, effect, influences)
        else:
            self._draw_box(rule, effect, influences)

    def _draw_arrows(self, rule: syntax.Rule, effect: _Effect, influences: Sequence[int]) -> None:
        """Draw a rule that moves one job or unit. Its label is a node within the arrow, which others go round."""
        label = self._printer.heading(rule)
        job = next((each.job for each in syntax.only(syntax.Move, rule.updates)), None)
        if job not in (None, "first") or any(end.element != end.variable for end in effect.ends):
            taken, added = (", ".join(end.element for end in ends) for ends in (effect.takes, effect.adds))
            label.append(" ".join(filter(None, [job, taken, "→", added])))
        sources = [self._nodes[end.variable] for end in effect.takes] or [self.diagram.add("outside")]
        target = self._nodes[effect.adds[0].variable] if effect.adds else self.diagram.add("outside")
        caption = self.diagram.add("caption", label)
        self._join(dict.fromkeys(sources), caption, "stem")
        self._join(influences, caption, "influence")
        self._join([caption], target, "arrow")

    def _draw_box(self, rule: syntax.Rule, effect: _Effect, influences: Sequence[int]) -> None:
        assigned = dict.fromkeys(end.variable for end in effect.sets)
        assignments = [f"{end.element} = {end.amount}" for end in effect.sets]
        box, edges = self.diagram.add("rule", [*self._printer.heading(rule), *assignments]), self.diagram.edges
        edges += [Edge(self._nodes[end.variable], box, _amount(end, "-=")) for end in effect.takes]
        self._join(influences, box, "influence")
        edges += [Edge(box, self._nodes[end.variable], _amount(end, "+=")) for end in effect.adds]
        edges += [Edge(box, self._nodes[name], line="reset") for name in assigned]

    def _join(self, sources: Iterable[int], target: int, line: Line) -> None:
        self.diagram.edges += [Edge(source, target, line=line) for source in sources]

    def _effect(self, rule: syntax.Rule) -> _Effect:
        effect, element = _Effect([], [], []), self._printer.element
        for update in rule.updates:
            if isinstance(update, syntax.Move):
                amount = "all" if update.job == "all" else "1"
                for ends, places in ((effect.takes, update.sources), (effect.adds, filter(None, [update.target]))):
                    ends += [_End(each.name.text, element(each.name, each.indices), amount) for each in places]
            else:
                ends = {"-=": effect.takes, "+=": effect.adds, "=": effect.sets}[update.op]
                target = element(update.target, update.indices)
                ends.append(_End(update.target.text, target, self._printer.show(update.value)))
        return effect

    def _influences(self, rule: syntax.Rule, effect: _Effect) -> list[int]:
        """Return the nodes of the variables that the rule leaves alone, but that set its rate or switch it on."""
        in_guard = [name for name in self._read(rule.guard, rule) if name in self._switches]
        in_rate = [name for name in self._read(rule.weight, rule) if name in self._nodes]
        changed = {end.variable for end in effect.ends}
        nodes = [self._nodes[name] for name in dict.fromkeys([*in_rate, *in_guard]) if name not in changed]
        return nodes if len(nodes) <= _MOST_INFLUENCES else []

    def _read(self, part: syntax.Node | None, rule: syntax.Rule) -> list[str]:
        """Return the names that a part of a rule reads, directly or through definitions."""
        indices = {loop.index for loop in rule.loops}
        names = [name for name in _free_names(part) if name not in indices] if part else []
        return syntax.reachable(names, lambda name: self._uses.get(name, ()))


def _moves_one(rule: syntax.Rule, effect: _Effect) -> bool:
    """Whether the rule is a single move, or takes 1 from at most one variable and adds 1 to at most one."""
    if len(rule.updates) == 1 and isinstance(rule.updates[0], syntax.Move):
        return True
    is_one_step = len(effect.takes) <= 1 and len(effect.adds) <= 1 and not effect.sets
    return is_one_step and {end.amount for end in effect.ends} == {"1"}


def _amount(end: _End, operator: str) -> list[str]:
    """Return the label of an arrow at a box. It has none if the arrow says it all: one unit of a whole variable."""
    if end.element != end.variable:
        return [f"{end.element} {operator} {end.amount}"]
    return [] if end.amount == "1" else [end.amount]


def _free_names(expression: syntax.Node, formals: Sequence[syntax.Name] = ()) -> list[str]:
    """Return the names of the values and functions in an expression, except for its indices and these `formals`."""
    nodes = list(syntax.walk(expression))
    bound = {*(name.text for name in formals), *(loop.index for loop in syntax.only(syntax.Loop, nodes))}
    values = [name.text for name in syntax.only(syntax.Name, nodes) if name.text not in bound]
    return [*values, *(call.function for call in syntax.only(syntax.Apply, nodes))]
