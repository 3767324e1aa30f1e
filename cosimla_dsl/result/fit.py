"""The parameters that were fitted to data, and their table."""

from dataclasses import dataclass, field
from typing import Any

from cosimla_dsl.result.answers import Estimate, strict_json
from cosimla_dsl.result.families import short_list
from cosimla_dsl.result.table import ResultTable, counted, interval_heading

_READINGS = {
    "long-run": "as independent draws from the long-run law",
    "at-times": "as independent draws from the law at their times",
    "panel": "as looks at the paths of {subjects}, each given its first row",
}


@dataclass(frozen=True)
class Fit:
    """What `--fit` gives: `fit.params["rate[2]"].value`. A fit that has not `converged` has no intervals."""

    log_likelihood: float
    observations: int  # the rows that count in the likelihood
    params: dict[str, Estimate]
    converged: bool
    design: str  # long-run, at-times or panel
    subjects: int | None
    observed: tuple[str, ...]
    hidden: tuple[str, ...]  # the variables that have no column
    covariates: tuple[str, ...]
    ignored: tuple[str, ...]  # the columns that mean nothing to the model
    source: str = field(compare=False)  # the name of the data
    effort: str = field(compare=False, repr=False)  # what was solved, and how often
    ties: int = field(default=0, repr=False)  # the fitted numbers that follow from the others, by a fixed total

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Of two models for the same data, it prefers that with the smaller one."""
        return 2 * (len(self.params) - self.ties) - 2 * self.log_likelihood

    def to_dict(self) -> dict[str, Any]:
        fields = "log_likelihood", "aic", "observations", "converged", "design", "subjects"
        columns = "observed", "hidden", "covariates", "ignored"
        params = {
            name: {part: getattr(estimate, part) for part in ("value", "low", "high", "stderr")}
            for name, estimate in self.params.items()
        }
        return strict_json({name: getattr(self, name) for name in fields + columns} | {"params": params})

    def table(self, confidence: float) -> ResultTable:
        """Return the table of the parameters, with the notes on how the data were read."""
        from cosimla_dsl.result.digits import rounded_parameter  # it imports `decimal`, which only printing needs

        cells = {name: rounded_parameter(estimate) for name, estimate in self.params.items()}
        rows = [[name, value, interval or "not converged"] for name, (value, interval) in cells.items()]
        reading = _READINGS[self.design].format(subjects=counted(self.subjects or 0, "subject"))
        columns = {
            "observed": self.observed,
            "hidden": self.hidden,
            "covariates": self.covariates,
            "ignored columns": self.ignored,
        }
        notes = [
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}",
            f"fitted to {counted(self.observations, 'observation')} in {self.source}, {reading}",
            "; ".join(f"{role}: {short_list(names, {})}" for role, names in columns.items() if names),
        ]
        return ResultTable(["parameter", "fitted", interval_heading(confidence)], rows, [""], [], notes=notes)
