"""The Python interface."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from cosimla_dsl import languages
from cosimla_dsl.errors import Source, UsageError
from cosimla_dsl.ir.dump import dump
from cosimla_dsl.languages.chain.settings import with_files_read
from cosimla_dsl.options import Goal, Job, Options, Progress, count, plain, suggest
from cosimla_dsl.output.files import File, name_of
from cosimla_dsl.result.equality import same
from cosimla_dsl.study import grid, jobs, tasks

if TYPE_CHECKING:
    import numpy as np
    from distributed import Client
    from numpy.typing import NDArray
    from scipy.sparse import csr_array

    from cosimla_dsl.result import Result, Sweep
    from cosimla_dsl.result.families import Curve

Params = Mapping[str, Any] | None
Queries = str | Iterable[str] | None
Times = str | Iterable[float] | None

STAGES = ("chain", "ir", "numba", "matrix", "dot")
MOST_SAMPLED_STEPS = 10**8


def _equal(one: tuple[Any, ...], other: object) -> bool:
    """`==` for tuples of arrays."""
    return isinstance(other, tuple) and len(one) == len(other) and all(map(same, one, other))


class Matrix(NamedTuple):
    """Row and column i of `matrix` are the state `states[i]`, which has one column for each variable."""

    matrix: csr_array
    states: NDArray[np.int64]

    def __eq__(self, other: object) -> bool:
        return _equal(self, other)

    def __ne__(self, other: object) -> bool:
        return not _equal(self, other)


class SamplePath(NamedTuple):
    """The chain enters `states[i]`, which has one column for each variable, at `times[i]`."""

    times: NDArray[np.float64]
    states: NDArray[np.int64]

    def __eq__(self, other: object) -> bool:
        return _equal(self, other)

    def __ne__(self, other: object) -> bool:
        return not _equal(self, other)


class Model:
    """A parsed model, from `load` or `loads`.

    In each method `params` replaces parameters by numbers, lists, arrays, pandas objects, constant expressions or
    `"@FILE:COLUMN"`, and `query` picks or adds queries, as `--set` and `--query` do.
    """

    def __init__(self, job: Job) -> None:
        jobs.document(job)
        self._base = job

    def __repr__(self) -> str:
        return f"<Model from {self._base.source.name}>"

    def check(self, *, params: Params = None, query: Queries = None) -> tuple[str, ...]:
        """Raise the first error that shows without computing anything; else return the warnings."""
        return jobs.checked(self._job(params, query)).warnings

    def parameters(self, *, params: Params = None) -> dict[str, Any]:
        """Each parameter's value, by name: a number or nested lists."""
        return dict(jobs.checked(self._job(params)).params)

    def variables(self, *, params: Params = None) -> tuple[str, ...]:
        """The names of the columns of a table of states. Named values are held as their codes."""
        return tuple(variable.name for variable in jobs.checked(self._job(params)).variables)

    def solve(
        self,
        *,
        params: Params = None,
        query: Queries = None,
        props: File | None = None,
        times: Times = None,
        sensitivity: bool = False,
        scheduler: str | Client | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> Result:
        """Answer the queries. An interruption returns the estimate so far, marked `partial`.

        With `times`, such as `"0:10:101"` or an array, the result's `course` has the mean and the standard deviation of
        each variable at those times, and only the queries in `query` are answered. With `sensitivity`, the result's
        field of that name has each answer's elasticity by each parameter.

        The options are the command's: `estimator`, `paths`, `steps`, `rtol`, `atol`, `max_steps`, `seconds`,
        `max_states`, `allocation`, `importance`, `low_bias`, `split_steps`, `interval`, `confidence`, `seed`,
        `threads`, `prove`.
        """
        job = replace(self._job(params, query, props, options, times), sensitivity=bool(sensitivity))
        return tasks.carry_out(job, scheduler, _callable(progress))

    def sweep(
        self,
        axes: Mapping[str, str | Iterable[Any]],
        *,
        params: Params = None,
        query: Queries = None,
        props: File | None = None,
        times: Times = None,
        sensitivity: bool = False,
        scheduler: str | Client | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> Sweep:
        """Solve at each point of a grid, such as `{"rho": "0.5:0.9:5", "c": [1, 2, 4]}`, with `solve`'s options."""
        from cosimla_dsl.study import sweep

        job = replace(self._job(params, query, props, options, times), sensitivity=bool(sensitivity))
        return sweep.run(replace(job, axes=grid.axes(axes, job.params)), scheduler, _callable(progress))

    def fit(
        self,
        data: Any,
        fit: str | Iterable[str] | Mapping[str, tuple[float | None, float | None] | None],
        *,
        exact_entry: str | None = None,
        params: Params = None,
        query: Queries = None,
        props: File | None = None,
        times: Times = None,
        scheduler: str | Client | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> Result:
        """Find the parameters of greatest likelihood, and answer the queries at them, with `solve`'s options.

        `data` is the path of a CSV file, a DataFrame or a dict of columns. `fit` names the parameters, as in
        `"a,p=0..1"`, `["a", "p=0..1"]` or `{"a": None, "p": (0, 1)}`. The result's `fit` has their intervals.
        """
        from cosimla_dsl.study.fit_request import fit_request

        job = replace(self._job(params, query, props, options, times), fit=fit_request(data, fit, exact_entry))
        return tasks.carry_out(job, scheduler, _callable(progress))

    def optimise(
        self,
        *,
        minimise: str | None = None,
        maximise: str | None = None,
        over: Mapping[str, str | Iterable[float]] | None = None,
        require: Queries = None,
        sweep: Mapping[str, str | Iterable[Any]] | None = None,
        params: Params = None,
        query: Queries = None,
        props: File | None = None,
        scheduler: str | Client | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> Any:
        """Find the best values in the ranges `over`, such as `{"agents": (1, 300), "mu": "0.5..2.0"}`.

        The objective and each of `require`, such as `"lost <= 0.01"`, are text. Return the `Result` at the best point,
        whose `search` says how it was found; or with `sweep`, a `Sweep` with such a result at each of its points.
        `minimize` and `maximize` may be written too, and the other options are those of `solve`.
        """
        minimise, maximise = _either(minimise, "minimize", options), _either(maximise, "maximize", options)
        job = replace(self._job(params, query, props, options), goal=Goal.of(minimise, maximise, over, require))
        if sweep is None:
            return tasks.carry_out(job, scheduler, _callable(progress))
        from cosimla_dsl.study import search
        from cosimla_dsl.study.sweep import run

        job = replace(job, axes=grid.axes(sweep, job.params))
        search.check_sweep(job)
        return run(job, scheduler, _callable(progress))

    optimize = optimise

    def tails(self, *, params: Params = None, query: Queries = None, **options: Any) -> dict[str, Curve]:
        """For each sojourn in the queries, by its text: the share that lasts longer than each of `axes["time"]`."""
        from cosimla_dsl.study.tails import tails

        return tails(self._job(params, query, options=options))

    def matrix(self, *, params: Params = None, query: Queries = None, **options: Any) -> Matrix:
        """The chain on the truncation set: rates with their diagonal for a `ctmc`, probabilities for a `dtmc`."""
        job = self._job(params, query, options=options)
        model = jobs.checked(job)
        from cosimla_dsl.driver import inspection

        return Matrix(*inspection.matrix(model, job.options))

    def simulate(self, steps: int = 1000, *, params: Params = None, seed: int | None = None) -> SamplePath:
        """One path from the initial state."""
        steps = count("steps", steps, 1, MOST_SAMPLED_STEPS)
        seed = Options(seed=seed).seed
        model = jobs.checked(self._job(params))
        from cosimla_dsl.driver import inspection

        return SamplePath(*inspection.sample_path(model, steps, seed))

    def emit(self, stage: str, *, params: Params = None, query: Queries = None, **options: Any) -> str:
        """The text of one stage of the compiler: `chain`, `ir`, `numba` or `matrix`; or with `dot`, a diagram."""
        if stage not in STAGES:
            raise UsageError(f"--emit cannot be {stage!r}", hint=suggest(stage, STAGES))
        job = self._job(params, query, options=options)
        if stage == "chain":
            return jobs.document(job).tidy(job.params, job.queries)
        if stage == "dot":
            from cosimla_dsl.output.drawing import diagram_of

            return diagram_of(jobs.document(job), job.params, job.queries).dot()
        model = jobs.checked(job)
        if stage == "ir":
            return dump(model)
        if stage == "matrix" and (written := jobs.document(job).matrix_market(job.params)):
            return written
        from cosimla_dsl.driver import inspection
        from cosimla_dsl.output import matrix_market

        if stage == "numba":
            return inspection.generated_source(model, job.options)
        return matrix_market.render(model, *inspection.matrix(model, job.options))

    def _job(
        self,
        params: Params,
        query: Queries = None,
        props: File | None = None,
        options: Params = None,
        times: Times = None,
    ) -> Job:
        return replace(
            self._base,
            props=self._base.props if props is None else languages.read(name_of(props)),
            params=_params(params),
            queries=_queries(query),
            options=Options.of(options or {}),
            times=None if times is None else grid.times_as_text(times),
        )


def load(path: File, *, props: File | None = None) -> Model:
    """Read a `.chain` file, SBML (`.xml`, `.sbml`), or a PRISM model (`.prism`, `.pm`, `.sm`) and its properties.

    A file that ends in `.mtx`, `.npz` or `.csv` is a matrix of probabilities or rates.
    """
    name = name_of(path)
    source = languages.read_model(name)
    return Model(Job(source, languages.format_of(name), None if props is None else languages.read(name_of(props))))


def loads(text: str, *, prism: bool = False, props: str | None = None) -> Model:
    """Read a model from text. With `prism`, it is in that language and `props` is the text of its properties."""
    if not isinstance(text, str) or not isinstance(props, str | None):
        raise UsageError("loads takes text", hint="load reads a file")
    format = "prism" if prism else "chain"
    source = Source(f"model.{format}", text)
    return Model(Job(source, format, None if props is None else Source("model.props", props)))


def from_matrix(M: Any, names: Iterable[str | int] | None = None) -> Model:
    """Make a model of nested lists, an array, a sparse matrix or a DataFrame.

    Rows that add up to 1 make a `dtmc`, and rows that add up to 0 a `ctmc`. Its variable `s` starts at the first state.
    The states have the `names`, or a DataFrame's labels, or else are numbered from 1.
    """
    from cosimla_dsl.languages.matrix.objects import source_of

    return Model(Job(source_of(M, names), "matrix"))


def _either(objective: str | None, name: str, options: dict[str, Any]) -> Any:
    """An objective in one of its two spellings. The one with a z is taken out of the options."""
    other = options.pop(name, None)
    if objective is not None and other is not None:
        raise UsageError(f"{name} and {name.replace('z', 's')} are one argument, and both are given")
    return other if objective is None else objective


def _params(params: Params) -> dict[str, Any]:
    if params is None:
        return {}
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise UsageError(f"params must map names to values, such as {{'p': 0.4}}, not {params!r}")
    return {name: plain(name, value) for name, value in with_files_read(params).items()}


def _queries(query: Queries) -> tuple[str, ...]:
    if query is None:
        return ()
    queries = tuple(query) if isinstance(query, Iterable) and not isinstance(query, str) else (query,)
    if not all(isinstance(text, str) for text in queries):
        raise UsageError(f"query must be text or a list of texts, not {query!r}")
    return queries


def _callable(progress: Progress | None) -> Progress | None:
    if progress is not None and not callable(progress):
        raise UsageError(f"progress must be a function of a phase and a fraction, not {progress!r}")
    return progress
