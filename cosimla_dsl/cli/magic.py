"""`%%chain` in IPython and Jupyter: the cell is a model, and its line holds the command's options."""

import contextlib
import io
import shlex
from argparse import Namespace

from IPython.core.interactiveshell import InteractiveShell
from IPython.core.magic import no_var_expand

from cosimla_dsl.cli import actions
from cosimla_dsl.cli.arguments import parse
from cosimla_dsl.errors import CosimlaError, Source, UsageError
from cosimla_dsl.model import Model
from cosimla_dsl.options import Job
from cosimla_dsl.result import Result, Sweep
from cosimla_dsl.shell import query_option

# What messages, reports and records call the cell.
_FILE = "cell.chain"
_NOT_FOR_A_CELL = ("--replay", "--props", "--lsp")


class CellError(CosimlaError):
    """An error that fails the cell, so that "run all" stops there. IPython shows it with no traceback."""

    def _render_traceback_(self) -> list[str]:
        return str(self).splitlines()


def register(shell: InteractiveShell) -> None:
    """Add the magic to the shell, and make results print as their tables."""
    # IPython refuses a cell with no body, so `%chain --help` has to be a line magic.
    shell.register_magic_function(chain, "line_cell")
    # A terminal shows no HTML, and would print the fields of the result.
    assert shell.display_formatter is not None
    text = shell.display_formatter.formatters["text/plain"]
    for kind in (Result, Sweep):
        text.for_type(kind, lambda outcome, printer, cycle: printer.text(str(outcome)))


@no_var_expand
def chain(line: str, cell: str | None = None) -> Result | Sweep | None:
    """Solve the model in this cell, with the options of cosimlac: `%%chain --set rho=0.9 --seed 1`.

    The cell's value is a Result, or with --sweep a Sweep. `%chain --help` lists the options.
    """
    try:
        arguments = parse([_FILE, *_words(line)])
        if cell is None:
            raise UsageError("there is no model", hint="start a cell with %%chain, and write the model below that line")
        # The blank line stands for `%%chain`, so that messages count lines as the notebook does.
        return _perform(Source(_FILE, f"\n{cell}"), arguments)
    except SystemExit:  # after --help or --version
        return None
    except CosimlaError as error:
        hint = error.hint and error.hint.replace("cosimlac --help", "%chain --help")
        raise CellError(error.message, error.span, hint) from None
    except KeyboardInterrupt:
        raise CellError("interrupted") from None
    except MemoryError:
        raise CellError("out of memory") from None


def _words(line: str) -> list[str]:
    """Split at spaces outside quotes. A backslash stays, as in a Windows path."""
    splitter = shlex.shlex(line, posix=True)
    splitter.whitespace_split = True
    splitter.escape = splitter.commenters = ""
    try:
        words = list(splitter)
    except ValueError:
        raise UsageError("a quote is not closed", hint=f"write {query_option('busy = mean(n > 0)')}") from None
    for word in words:
        if (option := word.partition("=")[0]) in _NOT_FOR_A_CELL:
            raise UsageError(f"%%chain does not take {option}", hint="the cell is a model in the .chain language")
    return words


def _perform(source: Source, arguments: Namespace) -> Result | Sweep | None:
    if arguments.check:
        if actions.list_mistakes(source, None, arguments):
            raise CosimlaError("the model has mistakes")
        return None
    actions.check_outputs(arguments)
    if (outcome := actions.run(Model(Job(source)), arguments)) is None:
        return None
    if arguments.json or arguments.csv:
        actions.deliver(outcome, arguments)
        return None
    with contextlib.redirect_stdout(io.StringIO()):  # the notebook shows the table itself
        actions.deliver(outcome, arguments)
    return outcome
