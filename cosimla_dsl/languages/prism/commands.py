"""Translate PRISM's commands to rules.

An action fires one enabled command of each module that knows it, at the product of their rates. In a
dtmc each such combination is equally likely, which is what `weight`s give, as each adds up to 1.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import limits
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.prism import tree
from cosimla_dsl.languages.prism.tree import binary, call, joined
from cosimla_dsl.languages.syntax import Literal, Name, Node

# An action with more combinations than this becomes one rule with draws: slower to run, but never large.
_MOST_COMBINATIONS = 16
# How far a command's probabilities may be from adding up to 1, as in PRISM.
_PROBABILITY_SUM_TOLERANCE = 1e-5


@immutable
class _Option:
    """One branch of one command."""

    command: tree.Command
    weight: Node
    updates: tuple[syntax.Update, ...]


class CommandRules:
    """The rules of a system of modules, and the `let`s that they use. Unlabelled commands have the action ""."""

    def __init__(self, modules: Sequence[tree.Module], continuous: bool, namer: tree.Namer) -> None:
        self.lets: list[syntax.Definition] = []
        self.by_action: dict[str, list[syntax.Rule]] = {"": []}
        self._continuous = continuous
        self._namer = namer
        self._rule_namer = tree.Namer()
        actions: dict[str, dict[str, list[_Option]]] = {}
        for module in modules:
            for command in module.commands:
                options = actions.setdefault(command.action.text, {}).setdefault(module.name.text, [])
                options += self._options(command)
        unlabelled = actions.pop("", {})
        for action, parties in actions.items():
            self.by_action[action] = self._rules(action, parties)
        for owner, options in unlabelled.items():
            self.by_action[""] += self._rules(owner, {owner: options})

    @property
    def all(self) -> list[syntax.Rule]:
        return [rule for rules in self.by_action.values() for rule in rules]

    def flow(self, action: Name) -> Node:
        """Return the expression for the total rate or probability of an action's rules."""
        span = action.span
        return joined(span, "+", [call(span, "flow", rule.name) for rule in self.by_action[action.text]])

    def enabled(self, action: Name) -> Node:
        """Return the condition that some rule of the action is enabled."""
        span = action.span
        return joined(span, "or", [rule.guard or Literal(span, True) for rule in self.by_action[action.text]])

    def deadlock(self, label: Name) -> Node:
        """Return the condition that no rule can fire."""
        span, live = label.span, []
        for rule in self.all:
            tests = [rule.guard] if rule.guard else []
            if self._continuous and rule.weight:
                tests.append(binary(span, rule.weight, ">", Literal(span, 0)))
            live.append(joined(span, "and", tests))
        return tree.negated(joined(span, "or", live))

    def _options(self, command: tree.Command) -> Iterator[_Option]:
        """Yield a command's branches. In a dtmc the first carries the check that their probabilities add up to 1."""
        span = command.span
        for place, branch in enumerate(command.branches):
            _check_distinct(branch.updates)
            weight = branch.weight
            certain = len(command.branches) == 1 and isinstance(weight, Literal) and weight.value == 1
            if not (self._continuous or place or certain):
                total = joined(span, "+", [each.weight for each in command.branches])
                miss = call(span, "abs", binary(span, total, "-", Literal(span, 1)))
                message = "the probabilities of a command must add up to 1"
                weight = syntax.Ensure(
                    span, binary(span, miss, "<=", Literal(span, _PROBABILITY_SUM_TOLERANCE)), weight, message, total
                )
            yield _Option(command, weight, branch.updates)

    def _rules(self, stem: str, parties: dict[str, list[_Option]]) -> list[syntax.Rule]:
        """Return the rules of one action. `parties` has the branches of each module that takes part in it."""
        sizes = [len(options) for options in parties.values()]
        if math.prod(sizes) > max(_MOST_COMBINATIONS, *sizes):
            return [self._drawing_rule(stem, parties)]
        if len(sizes) * math.prod(sizes) > limits.EXPRESSION_TERMS:
            span = next(iter(parties.values()))[0].command.span
            raise limits.exceeded("this action combines too many commands", limits.EXPRESSION_TERMS, span)
        combinations = list(itertools.product(*parties.values()))
        return [
            self._rule(
                f"{stem}_{number}" if len(combinations) > 1 else stem,
                options[0].command,
                [option.command.guard for option in options],
                [option.weight for option in options],
                [update for option in options for update in option.updates],
            )
            for number, options in enumerate(combinations, 1)
        ]

    def _drawing_rule(self, action: str, parties: dict[str, list[_Option]]) -> syntax.Rule:
        """Return one rule for all the combinations of an action.

        Given that the action fires, the modules choose their branches independently, so each makes one categorical
        draw.
        """
        guards, weights, draws = [], [], []
        updates: list[syntax.Update] = []
        for module, options in parties.items():
            span = options[0].command.span
            commands = dict.fromkeys(option.command for option in options)
            guards.append(joined(span, "or", [command.guard for command in commands]))
            if len(options) == 1:
                weights.append(options[0].weight)
                updates += options[0].updates
                continue
            table, choice = (self._namer.fresh(span, f"{action}_{module}{ending}") for ending in ("", "_choice"))
            has_choice = len(commands) > 1
            shares = [tree.where(span, [each.command.guard] if has_choice else [], each.weight) for each in options]
            self.lets.append(syntax.Definition(span, "let", table, syntax.Listing(span, tuple(shares))))
            weights.append(call(span, "sum", table))
            draws.append(syntax.Draw(span, choice, "categorical", (table,)))
            updates += _chosen_updates(options, choice)
        first = next(iter(parties.values()))[0].command
        return replace(self._rule(action, first, guards, weights, updates), draws=tuple(draws))

    def _rule(
        self, name: str, command: tree.Command, guards: list[Node], weights: list[Node], updates: list[syntax.Update]
    ) -> syntax.Rule:
        span = command.span
        guard = joined(span, "and", guards)
        _check_distinct(updates)
        return syntax.Rule(
            span,
            name=self._rule_namer.fresh(span, name),
            loops=(),
            guard=None if isinstance(guard, Literal) and guard.value is True else guard,
            keyword=Name(span, "rate" if self._continuous else "weight"),
            weight=joined(span, "*", weights),
            draws=(),
            updates=tuple(_as_step(update) for update in updates if not _is_target(update.value, update)),
        )


def _check_distinct(updates: Sequence[syntax.Update]) -> None:
    """Refuse two updates of one variable. PRISM forbids them, but written as `+=` they would add up."""
    seen: set[str] = set()
    for target in (update.target for update in updates):
        if target.text in seen:
            raise CosimlaError(f"`{target.text}` is assigned twice in one step", target.span)
        seen.add(target.text)


def _chosen_updates(options: Sequence[_Option], choice: Name) -> Iterator[syntax.Update]:
    """Yield, for each variable that some option sets, the update `x = [one value for each option][choice]`."""
    assigned = [{update.target.text: update for update in option.updates} for option in options]
    for name, update in {name: update for updates in assigned for name, update in updates.items()}.items():
        values = [updates[name].value if name in updates else update.target for updates in assigned]
        same = all(isinstance(value, Literal) for value in values) and len({vars(v)["value"] for v in values}) == 1
        chosen = syntax.Index(update.span, syntax.Listing(update.span, tuple(values)), (choice,))
        yield replace(update, value=values[0] if same else chosen)


def _is_target(node: Node, update: syntax.Update) -> bool:
    return isinstance(node, Name) and node.text == update.target.text


def _as_step(update: syntax.Update) -> syntax.Update:
    """Rewrite `x' = x + e` as `x += e`, and `x' = x - e` as `x -= e`."""
    match update.value:
        case syntax.Infix(operands=(first, step), ops=("+" | "-" as op,)) if _is_target(first, update):
            return replace(update, op=f"{op}=", value=step)
    return update
