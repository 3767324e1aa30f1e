"""PRISM expressions and properties, as expressions and measures of the .chain language."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

from cosimla_dsl.errors import CosimlaError, Span, suggestion
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir.signatures import MEASURES
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.document import Unsupported
from cosimla_dsl.languages.prism import paths, reader, tree
from cosimla_dsl.languages.prism.tree import binary, call
from cosimla_dsl.languages.syntax import Literal, Name, Node

_ARITIES = {"floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}
_ONLY_IN_PROPERTIES = "this use of an operator or a filter outside a property is not supported"


@immutable
class Vocabulary:
    """Translates expressions, given what their names may stand for."""

    identifiers: Collection[str]
    labels: Mapping[str, Name]  # for each label, the name of its `let`
    # Set for properties only.
    rewards: Sequence[tuple[str | None, Name]] = ()
    other_property: Callable[[tree.Reference], Node] | None = None
    state_rewards: Sequence[Name] = ()  # each structure without its rewards on transitions
    continuous: bool = True

    def expression(self, node: Node) -> Node:
        """Translate an expression."""
        match node:
            case Name() if node.text not in self.identifiers:
                if self.other_property and node.text in ("X", "F", "G"):
                    raise Unsupported(reader.PATH_FORMULAS, node.span)
                hint = f'a label is written in quotes: "{node.text}"' if node.text in self.labels else None
                hint = hint or suggestion(node.text, self.identifiers)
                raise CosimlaError(f"unknown name `{node.text}`", node.span, hint)
            case Name() | Literal():
                return node
            case tree.Reference():
                return self._reference(node)
            case tree.PropertyOperator() if not self.other_property:
                raise Unsupported(_ONLY_IN_PROPERTIES, node.span)
            case tree.PropertyOperator():
                return self._operator(node)
            case tree.ChosenRewards():
                raise CosimlaError("expected `=?` or a bound after this, then `[…]`", node.span)
            case syntax.Apply():
                return self._function(node)
        return syntax.rewritten(node, self.expression)

    def _reference(self, node: tree.Reference) -> Node:
        if node.text in self.labels:
            return Name(node.span, self.labels[node.text].text)
        if not self.other_property:
            raise CosimlaError(f'unknown label "{node.text}"', node.span, suggestion(node.text, self.labels))
        return self.other_property(node)

    def _function(self, node: syntax.Apply) -> Node:
        name, span, given = node.function, node.span, node.args
        if name == "func" and isinstance(given[0], Name):
            name, given = given[0].text, given[1:]
        if name == "filter":
            return self._filter(node)
        if name in ("X", "F", "G"):
            raise Unsupported(reader.PATH_FORMULAS, span)
        if name == "multi":
            raise Unsupported("multi-objective properties are not supported", span)
        if self.other_property and name in (*MEASURES, "flow"):
            return node if name == "flow" else replace(node, args=tuple(map(self.expression, given)))
        if name not in (*_ARITIES, "min", "max"):
            raise CosimlaError(f"unknown function `{name}`", span, suggestion(name, [*_ARITIES, "min", "max"]))
        if node.word or not given or len(given) != _ARITIES.get(name, len(given)):
            count = {1: "one argument", 2: "two arguments"}.get(_ARITIES.get(name, 0), "two or more arguments")
            raise CosimlaError(f"`{name}` takes {count}", span)
        return _builtin(span, name, [self.expression(arg) for arg in given])

    def _filter(self, node: syntax.Apply) -> Node:
        if not self.other_property:
            raise Unsupported(_ONLY_IN_PROPERTIES, node.span)
        if len(node.args) not in (2, 3) or not isinstance(op := node.args[0], Name):
            raise CosimlaError("write `filter(operator, property)` or `filter(operator, property, states)`", node.span)
        return self._over(op, node.span, self.expression(node.args[1]), *node.args[2:])

    def _over(self, op: Name, span: Span, body: Node, states: Node | None = None) -> Node:
        return paths.filtered(op, span, body, self.expression(states) if states else Literal(span, True))

    def _operator(self, node: tree.PropertyOperator) -> Node:
        value = self._measure(node)
        if node.bound:
            value = binary(node.span, value, node.bound[0], self.expression(node.bound[1]))
        return self._over(paths.braced_filter(node), node.span, value, node.braces[0]) if node.braces else value

    def _measure(self, node: tree.PropertyOperator) -> Node:
        """Translate an operator `P`, `S`, `R` or `T`, without its bound and its filter."""
        span, path = node.span, node.path
        head = node.head.name if isinstance(node.head, tree.ChosenRewards) else node.head
        letter = re.sub("(min|max){1,2}$", "", head.text) if isinstance(head, Name) else None
        if letter is None:
            raise Unsupported("an operator with a bound needs parentheses inside arithmetic", span)
        if letter not in ("P", "S", "LRA", "R", "T") or (head is not node.head and letter != "R"):
            raise CosimlaError("expected one of the operators `P`, `S`, `R` and `T`", span)
        if letter == "P":
            return self._probability(span, path)
        if letter in ("S", "LRA"):
            if path.op:
                raise CosimlaError("`S` takes a condition on the state, not a path", path.span)
            return call(span, "mean", self.expression(path.right))
        return self._reward(span, letter, node.head, path)

    def _reward(self, span: Span, letter: str, head: Node, path: tree.Path) -> Node:
        def chosen(names: Sequence[Name]) -> Node:
            return self._chosen(head, names) if letter == "R" else Literal(span, 1)

        reward = chosen([name for _, name in self.rewards])
        match path.op, path.right:
            case "F", target if not path.bound:
                return paths.phrased(span, "total", reward, until=self.expression(target))
            case None, Name(text="S" | "LRA"):
                return call(span, "mean", reward)
            case None, Name(text="C"):
                infinity = binary(span, Literal(span, 1), "/", Literal(span, 0))
                return paths.phrased(span, "total", reward, within=infinity)
            case None, syntax.Infix(operands=(Name(text="C"), time), ops=("<=" | "≤",)):
                return paths.phrased(span, "total", reward, within=self.expression(time))
            case None, syntax.Infix(operands=(Name(text="I"), time), ops=("==",)):
                return paths.phrased(span, "mean", chosen(self.state_rewards), at=self.expression(time))
        raise Unsupported(f"`{letter}` is supported only with `F …`, `S`, `C`, `C<=t` and `I=t`", span)

    def _probability(self, span: Span, path: tree.Path) -> Node:
        left, right = path.left and self.expression(path.left), self.expression(path.right)
        if not path.op:
            raise Unsupported("`P` is supported only with `X`, `F`, `G`, `U`, `W` or `R`", span)
        bound = path.bound and syntax.rewritten(path.bound, self.expression)
        return paths.probability(span, replace(path, left=left, bound=bound, right=right), self.continuous)

    def _chosen(self, head: Node, names: Sequence[Name]) -> Node:
        """Return the name of the reward structure that the operator asks for. `names` has one for each structure."""
        which = head.which if isinstance(head, tree.ChosenRewards) else Literal(head.span, 1)
        if isinstance(which, tree.Reference):
            named = {title: name for (title, _), name in zip(self.rewards, names, strict=True) if title}
            if which.text not in named:
                raise CosimlaError(f'there are no rewards "{which.text}"', which.span, suggestion(which.text, named))
            return Name(head.span, named[which.text].text)
        if not names:
            raise CosimlaError("the model has no rewards", head.span)
        if not isinstance(which, Literal):
            return syntax.Index(head.span, syntax.Listing(head.span, tuple(names)), (self.expression(which),))
        if which.value not in range(1, len(names) + 1):
            raise CosimlaError(f"the model's rewards are numbered 1..{len(names)}", which.span)
        return Name(head.span, names[int(which.value) - 1].text)


def _builtin(span: Span, name: str, args: Sequence[Node]) -> Node:
    """Translate a call of one of PRISM's functions."""
    first, last = args[0], args[-1]
    if name == "round":
        return call(span, "floor", binary(span, first, "+", Literal(span, 0.5)))
    if name == "pow":
        return binary(span, first, "^", last)
    if name == "log":
        return binary(span, call(span, "log", first), "/", call(span, "log", last))
    if name == "mod":
        return binary(span, first, "%", last)
    return call(span, name, *args)
