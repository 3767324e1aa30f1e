"""An SBML model, and which queries to answer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Source, UsageError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import limits
from cosimla_dsl.ir.arithmetic import Fault
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.chain.document import ChainDocument
from cosimla_dsl.languages.chain.requests import read_request
from cosimla_dsl.languages.chain.settings import unknown_query
from cosimla_dsl.languages.checking.checker import examine
from cosimla_dsl.languages.checking.mistakes import Mistakes
from cosimla_dsl.languages.checking.now import TooManyTerms
from cosimla_dsl.languages.checking.times import ONLY_IN_STEPS
from cosimla_dsl.languages.document import Document, mean_of
from cosimla_dsl.languages.sbml import assumptions
from cosimla_dsl.languages.sbml.changing import IS_A_COUNT
from cosimla_dsl.languages.sbml.folding import has_room, in_terms_of_events
from cosimla_dsl.languages.sbml.namespace import MUST_BE_WHOLE
from cosimla_dsl.languages.sbml.queries import adapted
from cosimla_dsl.languages.sbml.reader import File
from cosimla_dsl.languages.sbml.repairs import repair
from cosimla_dsl.languages.sbml.shortages import possible_shortages
from cosimla_dsl.languages.sbml.triggers import unsupported_time

if TYPE_CHECKING:
    from cosimla_dsl.languages.sbml.translation import SbmlTranslation

_REAL_VALUES = (
    "it may be real if events only set it anew, or change it in steps that are all added or all multiplied, and if a "
    "value in the file itself, such as its initial one, is not whole"
)
_COUNT_MOLECULES = (
    "species are counted in molecules. If the model was written for differential equations, multiply each amount "
    "(concentration times size) by the molecules in its unit and round it, write each kinetic law in firings per "
    "unit of time, and make each stoichiometry whole"
)


def _real_if_param(statement: syntax.Node) -> syntax.Node:
    """Make a parameter's value a real, also if --set gave it. SBML has no integers, whose products could overflow."""
    match statement:
        case syntax.Definition(keyword="param", value=syntax.Literal(span=span, value=int(value))):
            return replace(statement, value=syntax.Literal(span, float(value)))
    return statement


@immutable
class SbmlDocument(Document):
    """A parsed SBML file. With no --query, it is asked for the long-run mean of each species."""

    model: SbmlTranslation
    assumed: Sequence[assumptions.Assumption]

    comment = ""

    @classmethod
    def parse(cls, source: Source, props: Source | None) -> SbmlDocument:
        if props:
            raise UsageError("--props is for PRISM models", hint="ask about an SBML model with --query")
        with limits.guarding_stack():
            file = File(source)
        # Only now is libSBML known to be installed.
        from cosimla_dsl.languages.sbml.translation import SbmlTranslation

        with limits.guarding_stack():
            repair(file)
            document = cls(SbmlTranslation(file), file.assumptions)
            if document._is_too_tangled():
                return cls(SbmlTranslation(file, by_clocks=True), file.assumptions)
        return document

    def _is_too_tangled(self) -> bool:
        """Whether the events' `now` rules cannot be folded into the reactions, with room for all their firings.

        Where a search leaves that open, room for each event to fire once is enough.
        """
        if self.model.longest_queue < 2:
            return False
        try:
            sweeps = examine(self.program({}, ()), Mistakes()).known.spare_sweeps
            is_enough = sweeps is None or has_room(self._checked({}, (), with_queries=False))
        except CosimlaError as error:  # any other is raised again when the model is checked, unless `--set` mends it
            return isinstance(error, TooManyTerms)
        return (sweeps or 0) < self.model.longest_queue if is_enough is None else not is_enough

    def _checked(self, params: Mapping[str, object], queries: Sequence[str], with_queries: bool) -> ir.Model:
        model, implied = super()._checked(params, queries, with_queries), self.model.namespace.implied
        variables = tuple(replace(each, is_internal=each.name in implied) for each in model.variables)
        return replace(model, variables=variables, rules=tuple(map(in_terms_of_events, model.rules)), is_sbml=True)

    def explained(self, error: CosimlaError) -> CosimlaError:
        if isinstance(error, Fault) and IS_A_COUNT in error.message:
            error = Fault(error.message, error.span, _REAL_VALUES)
        elif isinstance(error, Fault) and f"{MUST_BE_WHOLE}, not " in error.message:
            error = Fault(error.message, error.span, _COUNT_MOLECULES)
        elif ONLY_IN_STEPS in error.message and error.span and error.span.source is self.model.header.span.source:
            error = unsupported_time(error.span)
        return super().explained(error)

    def program(self, params: Mapping[str, object], queries: Sequence[str]) -> syntax.ParsedProgram:
        chain = ChainDocument(self.model.header, (*self.model.statements, *self._means(queries)))
        program = chain.program(params, queries)
        statements = map(_real_if_param, program.statements)
        program = replace(program, statements=tuple(adapted(each, self.model.namespace) for each in statements))
        shortages = possible_shortages(
            [each for reaction in self.model.reactions for each in reaction.shortages], program
        )
        assumed = assumptions.warnings([*self.assumed, *shortages])
        return replace(program, warnings=(*assumed, *self.model.warnings, *self._unseen_states(program)))

    def observed(self, params: Mapping[str, object]) -> tuple[ir.Model, dict[str, ir.Expr]]:
        """A time course follows the amount of each species, and no other variable."""
        amounts = self.check(params, [f"mean({name.text} at 0)" for name in self.model.species])
        pairs = zip(self.model.species, amounts.queries, strict=True)
        return replace(amounts, queries=()), {name.text: query.value.operands[0] for name, query in pairs}

    def as_written(self, params: Mapping[str, object], queries: Sequence[str]) -> syntax.ParsedProgram:
        program = self.program(params, queries)
        others = [each for each in program.statements if not isinstance(each, syntax.State | syntax.Rule)]
        return replace(program, statements=(*others, *self.model.as_written))

    def _means(self, queries: Sequence[str]) -> list[syntax.Query]:
        """Return the query for the mean of each species that is asked for by name, or of all if nothing is asked.

        A species gets no query otherwise, since in other queries its name must mean its amount.
        """
        means = {name.text: mean_of(name) for name in self.model.species}
        if not queries:
            return list(means.values())
        requests = list(map(read_request, queries))
        defined = {each.name.text for each in requests if isinstance(each, syntax.Query)}
        named = dict.fromkeys(each.text for each in requests if isinstance(each, syntax.Name))
        for name in named:
            if name not in means and name not in defined:
                raise unknown_query(name, means)
        return [means[name] for name in named if name in means]

    def _unseen_states(self, program: syntax.ParsedProgram) -> Iterator[str]:
        """Warn of a target that reads a variable which an event resets at once.

        Events are part of the step that sets them off, so the chain skips the state between the two.
        """
        for query in program.all(syntax.Query):
            for node in syntax.walk(query.value):
                if not isinstance(node, syntax.Apply):
                    continue
                targets = node.args if node.function == "reach" else [node.phrases.get("until")]
                if hidden := self.model.namespace.reads(*filter(None, targets)) & self.model.reset_at_once:
                    yield (
                        f"`{query.name.text}` does not see a value of `{min(hidden)}` that an event replaces at once: "
                        "to ask whether the event fires, let it set a parameter, and ask about that"
                    )
