"""A PRISM model, with its constants set, as the statements of a .chain file."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from cosimla_dsl.errors import CosimlaError, suggestion
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking.names import unique
from cosimla_dsl.languages.document import Unsupported
from cosimla_dsl.languages.prism import tree
from cosimla_dsl.languages.prism.commands import CommandRules
from cosimla_dsl.languages.prism.initial import initial_values
from cosimla_dsl.languages.prism.modules import check_ownership, expand_renamings
from cosimla_dsl.languages.prism.properties import Vocabulary
from cosimla_dsl.languages.prism.tree import binary, call, joined
from cosimla_dsl.languages.syntax import Definition, Literal, Name, Node, only, reachable
from cosimla_dsl.shell import quoted

N = TypeVar("N", bound=Node)


class PrismTranslation:
    """The definitions, variables and rules of a PRISM model, in the .chain syntax.

    `statements` are those of the model and the declarations of its property file. `values` set constants. No name that
    is made up here will be one of `reserved`, unless it is that of a reward or a label.
    """

    def __init__(
        self, header: syntax.Header, statements: Sequence[Node], values: Mapping[str, Node], reserved: Collection[str]
    ) -> None:
        self.header = header
        self.definitions: dict[str, Definition] = {}
        # Constants with no value, and definitions that cannot be translated: errors only if they are needed.
        self._unset: dict[str, tree.Constant] = {}
        self.unsupported: dict[str, Unsupported] = {}
        self.untranslated: list[Definition] = []  # the formulas and labels among those, as they are written
        self._uses: dict[str, list[str]] = {}
        self._optional: list[Name] = []  # definitions that are left out unless they are used

        self.constants = {each.name.text for each in only(tree.Constant, statements)}
        self._name_things(statements, reserved)
        formulas = {formula.name.text: formula for formula in only(Definition, statements)}
        parts = [each for each in statements if isinstance(each, tree.Module | tree.Renaming)]
        modules = expand_renamings(parts, formulas, self.namer)
        states = [*only(syntax.State, statements), *(state for module in modules for state in module.variables)]
        declared = [each.name for each in statements if isinstance(each, tree.Constant | Definition)]
        unique([*declared, *map(tree.variable_name, states)], "the name")
        check_ownership(modules)
        self.variables = {tree.variable_name(state).text for state in states}
        self.words = Vocabulary({*self.constants, *formulas, *self.variables}, self.labels)

        for constant in only(tree.Constant, statements):
            self._constant(constant, values.get(constant.name.text))
        for formula in formulas.values():
            self._define(formula)
        for label in only(tree.Label, statements):
            self._define(Definition(label.span, "let", self.labels[label.name.text], label.value))
        self.states = self._initialised([self._translated(state) for state in states], only(tree.Initial, statements))
        self.rules = CommandRules([self._module(module) for module in modules], header.kind == "ctmc", self.namer)
        for definition in self.rules.lets:
            self.add(definition)
        structures = zip(only(tree.RewardStructure, statements), self.rewards, strict=True)
        self.state_rewards = [self._define_rewards(structure, name) for structure, (_, name) in structures]
        for word, name in self._built_in.items():
            condition = self._at_start() if word == "init" else self.rules.deadlock(name)
            self.add(Definition(name.span, "let", name, condition))

    def _name_things(self, statements: Sequence[Node], reserved: Collection[str]) -> None:
        """Name the rewards and labels.

        They have namespaces of their own in PRISM. Here each keeps its name if that is free.
        """
        declared = [each.name for each in statements if isinstance(each, tree.Constant | Definition)]
        variables = [each for module in only(tree.Module, statements) for each in module.variables]
        declared += map(tree.variable_name, (*only(syntax.State, statements), *variables))
        declared += [new for each in only(tree.Renaming, statements) for _, new in each.pairs]
        self.namer = tree.Namer(name.text for name in declared)
        fresh, span = self.namer.fresh, self.header.span

        structures = [each.name for each in only(tree.RewardStructure, statements)]
        unique(filter(None, structures), "the reward structure")
        self.rewards = [
            (name.text, fresh(name.span, name.text)) if name else (None, fresh(span, f"reward_{number}"))
            for number, name in enumerate(structures, 1)
        ]
        labels = [label.name for label in only(tree.Label, statements)]
        unique(labels, "the label")
        self.labels = {label.text: fresh(label.span, label.text) for label in labels}
        self._built_in = {word: fresh(span, word) for word in ("init", "deadlock") if word not in self.labels}
        self.labels |= self._built_in
        self._optional += self._built_in.values()
        self.namer.reserve(reserved)

    def _define_rewards(self, structure: tree.RewardStructure, name: Name) -> Name:
        """Define a reward structure, and return the name of its state rewards alone, without those on transitions."""
        span, items = structure.span, {item: self._reward_item(item) for item in structure.items}
        self.add(Definition(span, "reward", name, joined(span, "+", items.values())))
        in_states = [value for item, value in items.items() if item.action is None]
        if len(in_states) == len(items):
            return name
        self._optional.append(part := self.namer.fresh(span, f"{name.text}_in_states"))
        self.add(Definition(span, "let", part, joined(span, "+", in_states)))
        return part

    def add(self, definition: Definition) -> None:
        self.definitions[definition.name.text] = definition

    def needs(self, *roots: Node) -> list[str]:
        """The names that the nodes use, directly or through definitions."""
        names = reachable(mentioned(*roots), self._used_by)
        for name in names:
            if name in self.unsupported:
                raise self.unsupported[name]
        return names

    def _used_by(self, name: str) -> list[str]:
        if name in self.definitions and name not in self._uses:
            self._uses[name] = mentioned(self.definitions[name].value)
        return self._uses.get(name, [])

    def require_values(self, *roots: Node, error: type[CosimlaError] = CosimlaError) -> set[str]:
        """Return the names that the nodes need. Raise `error` if one is a constant with no value."""
        needed = set(self.needs(*roots))
        if missing := [constant for name, constant in self._unset.items() if name in needed]:
            names = ", ".join(f"`{constant.name.text}`" for constant in missing)
            example = ",".join(f"{constant.name.text}=VALUE" for constant in missing)
            message = f"the constants {names} have no value" if missing[1:] else f"the constant {names} has no value"
            raise error(message, missing[0].name.span, f"add --set {quoted(example)}")
        return needed

    def usable(self, *roots: Node) -> list[Definition]:
        """Return the definitions whose constants all have values. It is an error if one of the roots lacks a value."""
        needed = self.require_values(*roots)
        users: dict[str, list[str]] = {}
        for name in self.definitions:
            for used in self._used_by(name):
                users.setdefault(used, []).append(name)
        unasked = {name.text for name in self._optional} - needed
        lacking = [*self._unset, *self.unsupported, *unasked]
        dropped = set(reachable(lacking, lambda name: users.get(name, ())))
        return [definition for name, definition in self.definitions.items() if name not in dropped]

    def _define(self, definition: Definition) -> None:
        try:
            self.add(replace(definition, value=self.words.expression(definition.value)))
        except Unsupported as error:
            self.unsupported[definition.name.text] = error
            if definition.keyword == "let":
                self.untranslated.append(definition)

    def supply(self, definition: Definition) -> None:
        """Add the translation of one of `untranslated`. It is left out unless it is used."""
        del self.unsupported[definition.name.text]
        self._uses.pop(definition.name.text, None)
        self._optional.append(definition.name)
        self.add(definition)

    def _constant(self, constant: tree.Constant, given: Node | None) -> None:
        name = constant.name.text
        if given:
            self.add(Definition(constant.span, "param", constant.name, given))
        elif constant.value:
            self._define(Definition(constant.span, "param", constant.name, constant.value))
        else:
            self._unset[name] = constant
        if name in self.definitions:
            self.add(replace(self.definitions[name], value=_typed(constant, self.definitions[name].value)))

    def _translated(self, node: N) -> N:
        return syntax.rewritten(node, self.words.expression)

    def _module(self, module: tree.Module) -> tree.Module:
        commands = [
            replace(each, guard=self.words.expression(each.guard), branches=tuple(map(self._translated, each.branches)))
            for each in module.commands
        ]
        return replace(module, commands=tuple(commands))

    def _initialised(self, states: list[syntax.State], blocks: Sequence[tree.Initial]) -> list[syntax.State]:
        """Apply `init … endinit`: to the variables if it allows one state, and to the header if it allows several."""
        if not blocks:
            return states
        if blocks[1:]:
            raise CosimlaError("a model has only one `init … endinit`", blocks[1].span)
        block = self._translated(blocks[0])
        values = initial_values(block, self.header, states, self.usable(block, *states))
        if values is None:
            self.header = replace(self.header, initial=block.condition)
            return states
        return [replace(state, initial=value) for state, value in zip(states, values, strict=True)]

    def _at_start(self) -> Node:
        """Return the condition of the built-in label "init"."""
        if self.header.initial:
            return self.header.initial
        span, tests = self.header.span, []
        for state in self.states:
            start = state.initial or getattr(state.domain, "low", None) or Literal(span, 0)
            tests.append(binary(span, tree.variable_name(state), "==", start))
        return joined(span, "and", tests)

    def _reward_item(self, item: tree.RewardItem) -> Node:
        """Return what one line of a reward structure adds in a state: for a transition, its reward times its flow."""
        span, action = item.span, item.action
        guard, value = self.words.expression(item.guard), self.words.expression(item.value)
        if action is None:
            return tree.where(span, [guard], value)
        if action.text not in self.rules.by_action:
            hint = suggestion(action.text, self.rules.by_action)
            raise CosimlaError(f"no command has the action `{action.text}`", action.span, hint)
        # A value such as 1/x need have no meaning where the action cannot fire.
        possible = [] if self.constants >= set(mentioned(value)) else [self.rules.enabled(action)]
        return tree.where(span, [*possible, guard], joined(span, "*", [value, self.rules.flow(action)]))


def mentioned(*roots: Node) -> list[str]:
    """Return the names of constants, formulas and variables in the nodes, but not the names of rules."""
    apart: set[Node] = set()
    nodes = list(syntax.walk(*roots))
    for node in nodes:
        if isinstance(node, syntax.Rule):
            apart |= {node.name, node.keyword}
        elif isinstance(node, syntax.Apply) and node.function == "flow":
            apart |= set(node.args)
    return list(dict.fromkeys(node.text for node in nodes if isinstance(node, Name) and node not in apart))


def _typed(constant: tree.Constant, value: Node) -> Node:
    """Convert a constant's value to its declared type. An `int` that is computed gets a check that it is whole."""
    span, name = value.span, constant.name.text
    if constant.type == "bool":
        if isinstance(value, Literal) and not isinstance(value.value, bool):
            raise CosimlaError(f"the constant `{name}` is a bool, so it is `true` or `false`", span)
        return value
    if isinstance(value, Literal) and constant.type == "double":
        return replace(value, value=float(value.value))
    if constant.type == "double":
        return value
    if isinstance(value, Literal) and float(value.value).is_integer() and abs(value.value) < 2**53:
        return replace(value, value=int(value.value))
    whole = binary(span, call(span, "floor", value), "==", value)
    return syntax.Ensure(span, whole, value, f"the constant `{name}` is an int, so it must be whole", value)
