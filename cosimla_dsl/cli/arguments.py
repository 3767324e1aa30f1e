"""The command's arguments. Values stay text here: `Options` checks them."""

import argparse
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NoReturn

from cosimla_dsl import __version__
from cosimla_dsl.errors import UsageError
from cosimla_dsl.options import CHOICES, Options, flag, suggest
from cosimla_dsl.shell import query_option, quoted

_OPTIONS = [option.name for option in fields(Options)]
_OUTPUTS = ["json", "csv", "sweep", "times", "report", "record"]
# For each option, those that it cannot be used with. A replay takes all that fixes the digits from its record.
_CLASHES = {
    "json": ["csv"],
    "check": ["emit", "replay", *_OUTPUTS[1:]],
    "emit": ["replay", *_OUTPUTS],
    "fit": ["check", "emit", "replay", "sweep"],
    "sensitivity": ["check", "emit", "replay", "fit"],
    "prove": ["check", "emit"],
    "replay": ["set", "query", "props", "sweep", "times", *(name for name in _OPTIONS if name != "threads")],
}
GOAL = ["minimise", "maximise", "over", "require"]
_CLASHES |= {name: ["check", "emit", "replay", "times", "fit", "sensitivity"] for name in GOAL}

_EPILOG = """\
With no budget and no tolerance, a run aims at a relative half-width of 1e-4.

exit status: 0 answered; 1 the model is wrong or cannot be answered; 2 wrong
usage; 3 answered, but a given tolerance was missed, --prove found no proof, or
a fit or a search did not finish; 130 interrupted."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message, hint="cosimlac --help lists the options")


class _Once(argparse.Action):
    """Stores a value, and refuses a second one, which would silently take its place."""

    def __call__(self, parser: Any, arguments: Any, value: Any, option: str | None = None) -> None:
        if getattr(arguments, self.dest) is not None:
            raise UsageError(f"{option} is given twice", hint="add the objectives up, or make one a --require")
        setattr(arguments, self.dest, value)


def _parser() -> _Parser:
    parser = _Parser(
        prog="cosimlac",
        usage="cosimlac MODEL [options]\n       cosimlac --replay FILE [options]\n       cosimlac --lsp",
        description="Answer the queries of a Markov chain, each with its error; or fit or choose its parameters.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # a new option must not break an old script
    )
    parser.add_argument(
        "model",
        nargs="?",
        metavar="MODEL",
        help="a .chain file, PRISM (.prism, .pm, .sm), SBML (.xml, .sbml) or a matrix (.csv, .mtx, .npz)",
    )
    parser.add_argument("--version", action="version", version=f"cosimlac {__version__}")

    add = parser.add_argument_group("what to answer").add_argument
    add("--set", action="append", metavar="a=1,b=[2,3]", help="replace parameters; c=@FILE:COLUMN reads a CSV file")
    add("--query", action="append", metavar="QUERY", help=f"NAME, or {quoted('NAME = mean(n^2)')}; may be repeated")
    add("--props", metavar="FILE", help="the properties of a PRISM model")
    add("--times", metavar="A:B:N", help="each variable's mean and standard deviation at N times from A to B")
    add("--sensitivity", action="store_true", help="each answer's elasticity by each parameter, the largest first")
    add("--sweep", action="append", metavar="p=VALUES", help="a list, 1,2,4, or FIRST:LAST:COUNT; repeated, a grid")

    add = parser.add_argument_group("fitting").add_argument
    add("--data", metavar="FILE", help="a CSV file of observations, whose columns are named like the variables")
    add("--fit", action="append", metavar="a,p=0..1", help="the parameters to find by maximum likelihood")
    add("--exact-entry", metavar="CONDITION", help="in a panel, the time of entering such a state is known exactly")

    add = parser.add_argument_group("choosing parameters").add_argument
    add("--minimise", "--minimize", action=_Once, metavar="X", help="make least: a query, or a formula with parameters")
    add("--maximise", "--maximize", action=_Once, metavar="X", help="make largest")
    add("--over", action="append", metavar="p=A..B", help="a parameter that may change; 1..9 is whole, 1.0..9.0 real")
    add("--require", action="append", metavar="CONDITION", help=f"such as {quoted('lost <= 0.01')}; may be repeated")

    add = parser.add_argument_group("how much work").add_argument
    add("--rtol", metavar="X", help="go on until each half-width is at most X times its value")
    add("--atol", metavar="X", help="or at most X")
    add("--paths", metavar="N", help="simulate N paths from each start state")
    add("--steps", metavar="N", help="simulate about N transitions, such as 1e8")
    add("--max-steps", metavar="N", help="a limit on transitions (default: about 30 s of counted work on two cores)")
    add("--seconds", metavar="X", help="stop after about this long, with the best answer so far")
    add("--max-states", metavar="N", help="a limit on states (default 5e6)")

    add = parser.add_argument_group("method").add_argument
    for name, choices in CHOICES.items():
        add(flag(name), metavar="NAME", help=", ".join(choices))
    add("--prove", action="store_true", default=None, help="prove stability, and give bounds that hold for certain")
    add("--split-steps", metavar="M", help="for splitting: regenerate over M steps (default 1)")
    add("--confidence", metavar="X", help="of the intervals (default 0.95)")
    add("--seed", metavar="N", help="fixes the digits, on any number of threads or workers")
    add("--threads", metavar="N", help="default: the cores that this process may use")
    add("--scheduler", metavar="ADDRESS", help="work on a Dask cluster; `local` starts one")

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", default=None, help="print JSON")
    add("--csv", action="store_true", default=None, help="print CSV")
    add("--verbose", action="store_true", help="name the estimator and its sets, say why, and list the errors")
    add("--report", metavar="FILE.html", help="write a page with the model, results and plots")
    add("--record", metavar="FILE", help="save the run with all that it needs")
    add("--replay", metavar="FILE", help="run a record again and compare")
    add("--check", action="store_true", default=None, help="report every mistake in the model; compute nothing")
    add("--emit", metavar="STAGE", help="print chain, ir, numba, matrix or dot (a diagram), and stop")

    add = parser.add_argument_group("editors").add_argument
    add("--lsp", action="store_true", default=None, help="be a language server, on standard input and output")
    add("--stdio", action="store_true", default=None, help="changes nothing: some editors add it to --lsp")
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command line, and raise a `UsageError` for an unknown option or for two that clash."""
    parser = _parser()
    arguments, extra = parser.parse_known_args(argv)
    if unknown := [word.partition("=")[0] for word in extra if word.startswith("-")]:
        raise UsageError(f"there is no option {unknown[0]}", hint=suggest(unknown[0], map(flag, vars(arguments))))
    if extra:
        hint = f"give one model, and quote a value with spaces, as in {query_option('busy = mean(n > 0)')}"
        raise UsageError(f"unexpected argument {extra[0]!r}", hint=hint)
    given = {name for name, value in vars(arguments).items() if value is not None and value is not False}
    if arguments.lsp:
        if others := sorted(given - {"lsp", "stdio"}):
            other = "a model file" if arguments.model is not None else flag(others[0])
            raise UsageError(f"--lsp and {other} cannot be used together", hint="the editor sends the files")
        return arguments
    if arguments.stdio:
        raise UsageError("--stdio goes with --lsp")
    if (arguments.model is None) == (arguments.replay is None):
        parser.error("give a model file, or --replay and a record, but not both" if argv else "give a model file")
    for name, others in _CLASHES.items():
        if name in given and (clash := [other for other in others if other in given]):
            raise UsageError(f"{flag(name)} and {flag(clash[0])} cannot be used together")
    for name, needed in ("fit", "data"), ("data", "fit"), ("exact_entry", "fit"):
        if name in given and needed not in given:
            raise UsageError(f"{flag(name)} goes with {flag(needed)}", hint="write --data FILE --fit a,b")
    Options.of(options(arguments))
    return arguments


def options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments that are fields of `Options`, by name."""
    return {name: getattr(arguments, name) for name in _OPTIONS}
