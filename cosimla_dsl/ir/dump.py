"""The IR as text, for `--emit ir`. A node that is used twice is written once, under a number."""

from collections import Counter

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, limits


def dump(model: ir.Model) -> str:
    limits.reserve_stack()
    return _Dump(model).text()


class _Dump:
    """Writes one model. `uses` counts the references to each node, and `labels` has the numbers given out so far."""

    def __init__(self, model: ir.Model) -> None:
        self.model = model
        self.sets = {"truncation": model.truncation, "regeneration": model.regeneration, "tilt until": model.tilt_until}
        self.sets |= {"tilt for time until": model.time_tilt_until, "init": model.initial_set}
        roots = [*self.sets.values(), *(query.value for query in model.queries)]
        measures = ir.measures_in(*(query.value for query in model.queries))
        roots += [hint for measure in measures for hint in measure.hints]
        for rule in model.rules:
            roots += rule.clock.parts if rule.clock else [rule.weight]
            roots += [rule.guard, rule.tilt, rule.time_tilt, *(arg for draw in rule.draws for arg in draw.args)]
            roots += [part for update in rule.updates for part in (update.value, update.index)]
        present = [root for root in roots if root]
        for root in present:  # which grows meanwhile
            present += [node.condition for node in ir.nested_in(root) if node.condition not in present]
        self.uses = Counter([*present, *(operand for node in ir.walk(*present) for operand in node.operands)])
        self.labels: dict[Expr, str] = {}
        self.lines = [
            f"model {model.name} with {model.weights}s" + (f", period {model.period}" if model.period else "")
        ]

    def text(self) -> str:
        model, lines = self.model, self.lines
        lines += [f"param {name} = {value}" for name, value in model.params.items()]
        for variable in model.variables:
            domain = "..".join("" if end is None else str(end) for end in (variable.low, variable.high))
            labels = "".join(f", {code} is {label}" for code, label in variable.labels.items())
            lines.append(f"variable {variable.name} in {domain} init {variable.initial}{labels}")
        for rule in model.rules:
            lines.extend(self._rule(rule))
        for keyword, condition in self.sets.items():
            if condition:
                lines.append(f"{keyword} {self._show(condition)}")
        for query in model.queries:
            bound = f", bound {query.bound[0].value} {query.bound[1]}" if query.bound else ""
            lines.append(f"query {query.name} = {self._show(query.value)}{bound}")
        return "\n".join(lines) + "\n"

    def _rule(self, rule: ir.Rule) -> list[str]:
        parts = [f"when {self._show(rule.guard)}"]
        if clock := rule.clock:
            parts.append(f"after {clock.law.name}({', '.join(map(self._show, clock.args))})")
            parts += [f"copies {self._show(clock.copies)}", f"speed {self._show(clock.speed)}"]
        elif rule.at:
            parts.append(f"at {list(rule.at)}")
        else:
            parts.append(f"{self.model.weights} {self._show(rule.weight)}")
        parts += [f"tilt {self._show(rule.tilt)}"] if rule.tilt else []
        parts += [f"tilt for time {self._show(rule.time_tilt)}"] if rule.time_tilt else []
        for place, draw in enumerate(rule.draws):
            parts.append(f"draw #{place} ~ {draw.law.name}({', '.join(map(self._show, draw.args))})")
        for update in rule.updates:
            target = self.model.variables[update.first].name
            if update.index:
                target = f"element {self._show(update.index)} of {update.size} from {target}"
            parts.append(f"{target} {'+=' if update.adds else '='} {self._show(update.value)}")
        return [f"rule {rule.name}", *(f"    {part}" for part in parts)]

    def _show(self, node: Expr) -> str:
        if node in self.labels:
            return self.labels[node]
        if isinstance(node, ir.Counter):
            return self.labels.setdefault(node, f"${len(self.labels)}")
        if not node.operands:
            return self._leaf(node)
        args = ", ".join([self._show(operand) for operand in node.operands])
        if isinstance(node, ir.Reduce):
            text = f"{node.op.value} over {self._show(node.counter)}({args})"
        elif isinstance(node, ir.Over):
            text = f"{node.summary} of the starts({args})"
        else:
            head = node.op.value if isinstance(node, ir.Call) else getattr(node, "kind", "require")
            text = f"{head}({args}{self._hints(node) if isinstance(node, ir.Measure) else ''})"
        if self.uses[node] == 1:
            return text
        self.labels[node] = f"%{len(self.labels)}"
        self.lines.append(f"{self.labels[node]}: {node.type.value} = {text}")
        return self.labels[node]

    def _hints(self, node: ir.Measure) -> str:
        basis = f"; basis {', '.join(map(self._show, node.basis))}" if node.basis else ""
        return basis + (f"; level {self._show(node.level)}" if node.level else "")

    def _leaf(self, node: Expr) -> str:
        match node:
            case ir.Param():
                return node.name
            case ir.Var():
                name = self.model.variables[node.index].name
                return f"origin({name})" if node.at_origin else name
            case ir.Drawn():
                return f"#{node.index}"
            case ir.Time():
                return "time"
            case ir.Slot():
                return f"slot({len(node.starts)} of width {node.width})" if node.width else f"slot({list(node.starts)})"
            case ir.Sojourn():
                return f"sojourn({', '.join(self.model.variables[place].name for place in node.places)})"
            case ir.Nested():
                return f"nested({self._show(node.condition)})"
            case ir.LeftBy():
                return f"left_by({', '.join(sorted(node.rules))})"
            case ir.Flow():
                ends = dict.fromkeys(self.model.rules[place].name for place in (node.first, node.stop - 1))
                return f"flow({' to '.join(ends)})"
        assert isinstance(node, ir.Const)
        return str(node.value).lower()
