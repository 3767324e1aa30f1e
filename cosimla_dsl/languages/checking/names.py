"""Name resolution: every name is declared once, used as what it is, and not defined by itself."""

import graphlib
from collections.abc import Collection, Iterable, Iterator, Mapping

from cosimla_dsl.errors import CosimlaError, Span, suggestion
from cosimla_dsl.ir import limits
from cosimla_dsl.ir.laws import COUNT_LAWS, TIME_LAWS
from cosimla_dsl.ir.signatures import MEASURES
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking.misnomers import LAWS_OF_TIME, instead
from cosimla_dsl.languages.checking.mistakes import CascadingError, Mistakes

# The hints for names that other languages define.
_ELSEWHERE = {
    "inf": "a domain with no upper bound is written `0..`",
    "infinity": "a domain with no upper bound is written `0..`",
    "e": "write `exp(1)`",
}


class Names:
    """The declarations of a program, with every use of a name resolved.

    `order` lists the definitions, each after those that it uses. `codes` gives each named value its integer.
    """

    def __init__(
        self, program: syntax.ParsedProgram, builtins: Collection[str], mistakes: Mistakes | None = None
    ) -> None:
        self.mistakes = mistakes or Mistakes()
        self._builtins = builtins
        self.rules = {rule.name.text: rule for rule in program.all(syntax.Rule)}
        self.queries = {query.name.text: query for query in program.all(syntax.Query)}
        self.definitions = {each.name.text: each for each in program.all(syntax.Definition)}
        states = program.all(syntax.State)
        self.variables = {slot.name.text for state in states for slot in state.slots}
        choices = [state.domain.names for state in states if isinstance(state.domain, syntax.Choices)]
        labels = {name.text: name for names in choices for name in names}
        self.codes = {label: code for code, label in enumerate(labels)}

        for names in choices:
            self._repeated(names, "the value")
        # Nothing can be checked that needs a part with a mistake. `broken` holds such nodes, `lost_rules` the names
        # of such rules, and `lost` the other global names.
        self.broken: set[syntax.Node] = set()
        self.lost_rules = self._repeated((rule.name for rule in program.all(syntax.Rule)), "the rule")
        self._repeated((query.name for query in program.all(syntax.Query)), "the query")
        declared = [each.name for each in program.all(syntax.Definition)]
        declared += [slot.name for state in states for slot in state.slots]
        self.lost = self._repeated(sorted([*declared, *labels.values()], key=lambda name: name.span.start), "the name")

        self._globals = {*self.definitions, *self.variables, *self.codes}
        # A use of one of these names is not reported, since a mistake that explains it has been.
        self._excused = (self.mistakes.unread - self._globals) | self.lost
        self._excused_rules = set(self.mistakes.unread)
        self._used: dict[str, None] = {}
        self._outer: list[syntax.Name] = []
        self._built_in_names: Collection[str] = ()  # those that the statement in hand can use
        # For each query, the names in it that stand for other queries.
        self.references: dict[str, list[syntax.Name]] = {}
        uses = {}
        for statement in (program.header, *program.statements):
            self._used, self._outer = {}, []
            self._built_in_names = [name for name in syntax.BUILT_IN_NAMES if not self._hides(name, statement)]
            with self.mistakes.noting() as attempt:
                self._statement(statement, program)
            if attempt.failed:
                self.broken.add(statement)
            if isinstance(statement, syntax.Definition):
                uses[statement.name.text] = [name for name in self._used if name in self.definitions]
            elif isinstance(statement, syntax.Query):
                self.references[statement.name.text] = self._outer
        self.order, cyclic = self._ordered(uses, self.definitions)
        self.lost |= cyclic
        referred = {query: [name.text for name in names] for query, names in self.references.items()}
        self.query_order, _ = self._ordered(referred, self.queries)

    def _hides(self, built_in: str, statement: syntax.Node) -> bool:
        """Whether a query has this name, and so hides it from this other query; or a part with a mistake may have."""
        in_other_query = isinstance(statement, syntax.Query) and statement.name.text != built_in
        return built_in in self._excused or (in_other_query and built_in in self.queries)

    def require(self, node: syntax.Node) -> None:
        """Raise a `CascadingError` if a mistake has been noted in this node."""
        if node in self.broken:
            raise CascadingError

    def _repeated(self, names: Iterable[syntax.Name], what: str) -> set[str]:
        """Note each name that is declared again, and return them."""
        again = set()
        for name, error in repetitions(names, what):
            self.mistakes.note(error)
            again.add(name.text)
        return again

    def _ordered(
        self, uses: Mapping[str, list[str]], statements: Mapping[str, syntax.Node]
    ) -> tuple[list[str], set[str]]:
        """Sort the names topologically, each after those that it uses. Also return the names that lie on a cycle."""
        cyclic: set[str] = set()
        while True:
            graph = {name: [] if name in cyclic else used for name, used in uses.items()}
            try:
                return list(graphlib.TopologicalSorter(graph).static_order()), cyclic
            except graphlib.CycleError as error:
                cycle = error.args[1][::-1]
            path = " needs ".join(f"`{name}`" for name in cycle)
            message = f"definitions cannot go round in a cycle: {path}"
            self.mistakes.note(CosimlaError(message, statements[cycle[0]].span))
            cyclic.update(cycle)

    def function(self, name: str) -> syntax.Definition | None:
        """The user's function of this name, which hides a built-in one."""
        definition = self.definitions.get(name)
        return definition if definition and definition.formals is not None else None

    def called(self, node: syntax.Apply) -> syntax.Definition | None:
        """Return the user's function that this call refers to, or None if it is a built-in or unknown."""
        return None if node.word or node.builtin else self.function(node.function)

    def with_references(self, asked: Iterable[str]) -> list[str]:
        """Return these queries and those that they refer to, each after all that it needs."""
        needed = set(syntax.reachable(asked, lambda query: [name.text for name in self.references.get(query, ())]))
        return [query for query in self.query_order if query in needed]

    def _statement(self, node: syntax.Node, program: syntax.ParsedProgram) -> None:
        bound: frozenset[str] = frozenset()
        parts: list[syntax.Node | None] = []
        match node:
            case syntax.Definition():
                self._repeated(node.formals or (), "the argument")
                bound = frozenset(formal.text for formal in node.formals or ())
                parts = [node.value, *program.elements.get(node.name.text, {}).values()]
            case syntax.State():
                parts = [*(size for slot in node.slots for size in slot.sizes), node.initial]
                parts += syntax.children(node.domain)
            case syntax.Rule():
                bound = self._loops(node.loops, bound, None)
                for part in filter(None, (*node.each, node.guard, node.weight)):
                    self._visit(part, bound, None, [draw.name.text for draw in node.draws])
                bound = self._draws(node.draws, bound)
                parts = list(node.updates)
            case syntax.Tilt():
                bound = frozenset(loop.index for loop in self._rule(node.rule).loops)
                parts = [node.value]
            case syntax.Query():
                bound = self._loops(node.loops, bound, None)
                self._visit(node.value, bound, node.name.text)
                parts = [node.bound[1] if node.bound else None, node.starts, *node.hints]
            case syntax.Header():
                parts = [node.initial, node.period]
            case syntax.Region():
                parts = [node.condition]
        for part in filter(None, parts):
            self._visit(part, bound, None)

    def _draws(self, draws: tuple[syntax.Draw, ...], bound: frozenset[str]) -> frozenset[str]:
        """Resolve the draws' arguments, and return `bound` with the draws' names added."""
        if len(draws) > limits.NESTING:
            raise limits.exceeded("this rule has too many draws", limits.NESTING, draws[0].span)
        for draw in draws:
            for arg in draw.args:
                self._visit(arg, bound, None)
            if draw.name.text in bound or draw.name.text in self.variables:
                message = f"`{draw.name.text}` is already a name in this rule"
                hint = "give the draw a name of its own, then assign it"
                self.mistakes.note(CosimlaError(message, draw.name.span, hint))
                self.broken.add(draw)
            bound |= {draw.name.text}
        return bound

    def _loops(self, loops: tuple[syntax.Loop, ...], bound: frozenset[str], query: str | None) -> frozenset[str]:
        """Resolve the ends of the loops' ranges, and return `bound` with their indices added."""
        if len(loops) > limits.NESTING:
            raise limits.too_deep(loops[0].span)
        if self._repeated((syntax.Name(loop.span, loop.index) for loop in loops), "the index"):
            self.broken.update(loop.low for loop in loops)
        for loop in loops:
            self._visit(loop.low, bound, query)
            self._visit(loop.high, bound, query)
            bound |= {loop.index}
        return bound

    def _visit(self, node: syntax.Node, bound: frozenset[str], query: str | None, later: Collection[str] = ()) -> None:
        """Resolve the names in a node, and mark it as broken if that fails.

        `bound` are the local names in scope. `query` is the query that the node is in, if it is outside every measure.
        `later` are the rule's draws, which only its updates may use.
        """
        try:
            self._resolve(node, bound, query, later)
        except CascadingError:
            self.broken.add(node)
        except CosimlaError as error:
            self.mistakes.note(error)
            self.broken.add(node)

    def _resolve(self, node: syntax.Node, bound: frozenset[str], query: str | None, later: Collection[str]) -> None:
        if isinstance(node, syntax.Literal):
            return
        if isinstance(node, syntax.Name):
            self._name(node, bound, query, later)
            return
        parts = syntax.children(node)
        if isinstance(node, syntax.Index) and isinstance(node.base, syntax.Name):
            self._refuse_bracketed_call(node.base, node.indices, bound)
        elif isinstance(node, syntax.Each):
            bound = self._loops(node.loops, bound, query)
            parts = list(filter(None, (node.body, node.condition)))
        elif isinstance(node, syntax.Clock):
            parts[:1] = self._law(node.law)
        elif isinstance(node, syntax.BasisHint):
            bound = self._loops(node.loops, bound, query)
            parts = list(node.functions)
        elif isinstance(node, syntax.Apply):
            if self.called(node):
                self._used[node.function] = None
            elif node.function in self.mistakes.unread_lets:
                raise CascadingError
            elif node.word == "from":
                self._visit(parts.pop(), bound, None)
            elif node.function not in self._builtins:
                if node.function not in self._globals or node.function in self.lost:
                    _only_once(node.function, self._excused)
                raise self._unknown_function(node, bound, query)
            elif node.function == "derivative" and node.word:
                self._visit(parts.pop(), bound, None)
            elif node.function in MEASURES:
                query = None
            elif node.function in ("flow", "left_by"):
                parts = self._flow(node)
        for part in parts:
            self._visit(part, bound, query, later)

    def _law(self, node: syntax.Node) -> list[syntax.Node]:
        """Check the law that follows `after`, and return the expressions in it."""
        for call in (each for each in syntax.walk(node) if isinstance(each, syntax.Apply)):
            name, is_law = call.function, call.function in TIME_LAWS or call.function in COUNT_LAWS
            if is_law and self.function(name):
                raise CosimlaError(f"`{name}` is both a law and a function of this model", call.span, "rename it")
            if is_law and name not in TIME_LAWS:
                raise CosimlaError(f"`{name}` is a law of `draw`, and not one of times", call.span, LAWS_OF_TIME)
            if is_law and (call is not node or call.word):
                hint = "change its arguments instead, as in `exponential(2 * m)`; or write a rule for each case"
                raise CosimlaError(f"a law stands alone after `after`, so `{name}` cannot be here", call.span, hint)
            if call is node and not (is_law or self.function(name) or name in {*self._builtins, *self._globals}):
                _only_once(name, self._excused)
                raise CosimlaError(f"unknown law `{name}`", call.span, suggestion(name, TIME_LAWS) or LAWS_OF_TIME)
        return list(node.args) if isinstance(node, syntax.Apply) and node.function in TIME_LAWS else [node]

    def _name(self, node: syntax.Name, bound: frozenset[str], query: str | None, later: Collection[str]) -> None:
        name = node.text
        if name in bound:
            return
        is_built_in = name in self._built_in_names
        if query is not None and name in self.queries and (name != query or not (name in self._globals or is_built_in)):
            self._outer.append(node)
        elif name in self.lost:
            raise CascadingError
        elif self.function(name):
            raise CosimlaError(f"`{name}` is a function", node.span, f"give it its arguments: `{name}(…)`")
        elif name in self._globals:
            self._used[name] = None
        elif name in later:
            raise CosimlaError(f"`{name}` is drawn after the rule is chosen, so only updates can use it", node.span)
        elif not is_built_in:
            _only_once(name, self._excused)
            known = [*bound, *self._globals, *(self.queries if query else ())]
            raise CosimlaError(f"unknown name `{name}`", node.span, self._hint(name, known))

    def _hint(self, name: str, known: Iterable[str]) -> str | None:
        if name.lower() in syntax.RESERVED:
            return f"keywords are in lower case: `{name.lower()}`"
        if name in self.rules:
            return f"`{name}` is a rule; its rate is `flow({name})`"
        for rule in (rule for rule in self.rules.values() if any(draw.name.text == name for draw in rule.draws)):
            return f"`{name}` is a draw, which only the updates of `{rule.name.text}` can read; store it in a variable"
        if name in self.queries:
            return f"`{name}` is a query, which only another query can use, outside its measures"
        return suggestion(name, sorted(known)) or _ELSEWHERE.get(name.lower())

    def _unknown_function(self, node: syntax.Apply, bound: frozenset[str], query: str | None) -> CosimlaError:
        name = node.function
        hint = instead(name, node.args, {*bound, *self._globals})
        if name in self._globals:
            # With a `param p`, `p(1 - p)` is a product, and `p(n > 0)` a probability.
            if query is None or self._constant(node.args) or not hint:
                hint = f"an element is written `{name}[…]`, and a product `{name} * (…)`"
            return CosimlaError(f"`{name}` is not a function", node.span, hint)
        if name.lower() == "round" and query is not None and not self._constant(node.args):
            hint = "a measure cannot be rounded; inside one, write `floor(x + 0.5)`"
        known = [*filter(str.isidentifier, self._builtins), *filter(self.function, self.definitions)]
        return CosimlaError(f"unknown function `{name}`", node.span, hint or self._hint(name, known))

    def _constant(self, nodes: Iterable[syntax.Node]) -> bool:
        """Whether the nodes name nothing but parameters."""
        params = {name for name, each in self.definitions.items() if each.keyword == "param"}
        return params.issuperset(syntax.mentions(*nodes))

    def _refuse_bracketed_call(self, base: syntax.Name, args: tuple[syntax.Node, ...], bound: frozenset[str]) -> None:
        """Refuse `E[n]`, `P[n > 0]` or `mean[n]`, unless the name is a list's, written in the wrong case."""
        name = base.text
        if name in bound or name in self._globals or name in self.queries or name in self._excused:
            return
        if name in self._builtins:
            raise CosimlaError(f"`{name}` is a function", base.span, f"give it its arguments: `{name}(…)`")
        twins = [each for other, each in self.definitions.items() if other.lower() == name.lower()]
        if any(isinstance(each.value, syntax.Listing | syntax.Each) for each in twins):
            return
        if hint := instead(name, args, {*bound, *self._globals}):
            raise CosimlaError(f"unknown name `{name}`", base.span, hint)

    def _flow(self, node: syntax.Apply) -> list[syntax.Node]:
        """Check that `flow` or `left_by` names a rule, and return the expressions of its indices."""
        target = node.args[0] if len(node.args) == 1 else node
        rule = target.base if isinstance(target, syntax.Index) else target
        if not isinstance(rule, syntax.Name):
            raise CosimlaError(f"`{node.function}` takes the name of one rule", node.span)
        self._rule(rule)
        return list(target.indices) if isinstance(target, syntax.Index) else []

    def _rule(self, name: syntax.Name) -> syntax.Rule:
        if name.text not in self.rules:
            _only_once(name.text, self._excused_rules)
            raise CosimlaError(f"there is no rule `{name.text}`", name.span, suggestion(name.text, self.rules))
        return self.rules[name.text]


def _only_once(unknown: str, excused: set[str]) -> None:
    """Let an unknown name be reported only at its first use, since one missing declaration explains them all."""
    if unknown in excused:
        raise CascadingError
    excused.add(unknown)


def repetitions(names: Iterable[syntax.Name], what: str) -> Iterator[tuple[syntax.Name, CosimlaError]]:
    """Yield each name that repeats an earlier one, with its error. `what` begins the message, as "the rule" does."""
    seen: dict[str, Span] = {}
    for name in names:
        if name.text in seen:
            message = f"{what} `{name.text}` is already declared, on line {seen[name.text].line}"
            yield name, CosimlaError(message, name.span)
        seen.setdefault(name.text, name.span)


def unique(names: Iterable[syntax.Name], what: str) -> None:
    """Raise an error for the first name that repeats an earlier one."""
    for _, error in repetitions(names, what):
        raise error
