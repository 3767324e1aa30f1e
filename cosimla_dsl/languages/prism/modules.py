"""Module renaming, and who may assign which variable."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from cosimla_dsl.errors import CosimlaError, suggestion
from cosimla_dsl.ir import limits
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking.names import unique
from cosimla_dsl.languages.prism import tree
from cosimla_dsl.languages.syntax import Name, Node, reachable


def expand_renamings(
    statements: Sequence[tree.Module | tree.Renaming], formulas: dict[str, syntax.Definition], namer: tree.Namer
) -> list[tree.Module]:
    """Return every module written out. The renamed copies of formulas that they need are added to `formulas`."""
    unique((each.name for each in statements), "the module")
    modules = {each.name.text: each for each in statements if isinstance(each, tree.Module)}
    terms = 0
    for renaming in statements:
        if isinstance(renaming, tree.Renaming):
            base = renaming.base
            if base.text not in modules:
                hint = suggestion(base.text, modules)
                raise CosimlaError(f"there is no module `{base.text}` to rename", base.span, hint)
            modules[renaming.name.text], size = _renamed(modules[base.text], renaming, formulas, namer)
            terms += size
            if terms > limits.EXPRESSION_TERMS:
                raise limits.exceeded("the renamed modules have too many terms", limits.EXPRESSION_TERMS, renaming.span)
    return [modules[each.name.text] for each in statements]


def _renamed(
    base: tree.Module, renaming: tree.Renaming, formulas: dict[str, syntax.Definition], namer: tree.Namer
) -> tuple[tree.Module, int]:
    """Return the renamed copy of a module, and the number of syntax nodes that were copied."""
    unique((old for old, _ in renaming.pairs), "a new name for")
    names = {old.text: new for old, new in renaming.pairs}
    for name in (name for pair in renaming.pairs for name in pair if name.text in formulas):
        hint = "formulas are written out before a module is renamed, so rename the variables in them"
        raise CosimlaError(f"the formula `{name.text}` cannot be part of a renaming", name.span, hint)
    for old in map(tree.variable_name, base.variables):
        if old.text not in names:
            raise CosimlaError(f"the variable `{old.text}` of `{base.name.text}` needs a new name", renaming.span)
    copied = _affected(base, names, formulas)
    names |= {name: namer.fresh(renaming.span, f"{name}_{renaming.name.text}") for name in copied}
    size = 0

    def rename(node: Node) -> Node:
        nonlocal size
        size += 1
        if isinstance(node, syntax.Apply) and node.function in names:
            node = replace(node, function=names[node.function].text)
        return names.get(node.text, node) if isinstance(node, Name) else syntax.rewritten(node, rename)

    formulas.update({names[name].text: syntax.rewritten(formulas[name], rename) for name in copied})
    return replace(syntax.rewritten(base, rename), name=renaming.name), size


def _affected(base: tree.Module, renamed: Collection[str], formulas: Mapping[str, syntax.Definition]) -> list[str]:
    """Return the module's formulas that a renaming changes. PRISM expands formulas before it renames."""
    users: dict[str, list[str]] = {}

    def uses(formula: str) -> list[str]:
        value = formulas[formula].value
        mentioned = syntax.mentions(value)
        functions = [node.function for node in syntax.walk(value) if isinstance(node, syntax.Apply)]
        for name in (*mentioned, *functions):
            users.setdefault(name, []).append(formula)
        return [name for name in mentioned if name in formulas]

    reachable((name for name in syntax.mentions(base) if name in formulas), uses)
    return [name for name in reachable(renamed, lambda name: users.get(name, ())) if name in formulas]


def check_ownership(modules: Sequence[tree.Module]) -> None:
    """Refuse a command that sets a variable of another module."""
    owners = {tree.variable_name(each).text: module for module in modules for each in module.variables}
    for module in modules:
        for target in (u.target for command in module.commands for b in command.branches for u in b.updates):
            if (owner := owners.get(target.text, module)) is not module:
                whose = f"`{target.text}` belongs to module `{owner.name.text}`"
                message = f"{whose}, so `{module.name.text}` cannot set it"
                raise CosimlaError(message, target.span, "declare it `global`, or synchronise on an action")
