"""Commands and arguments as text that can be pasted into this system's shell. Hints and reports quote only here.

Windows has two shells, cmd and PowerShell, and double quotes are the only ones that both know.
"""

import re
import shlex
import sys
from collections.abc import Sequence

IS_WINDOWS = sys.platform == "win32"

_BARE_ON_WINDOWS = re.compile(r"[\w./\\:=+-]+")
# What cmd would misread in quoted text: PowerShell's escapes, a %NAME%, and a backslash before a quote.
_READ_DIFFERENTLY = re.compile(r'`|%.*%|\\"')


def quoted(argument: str) -> str:
    """One argument, in quotes if it needs them. On Windows, what PowerShell would act on is escaped in its way."""
    if not IS_WINDOWS:
        return shlex.quote(argument)
    if _BARE_ON_WINDOWS.fullmatch(argument):
        return argument
    escaped = re.sub("[$`“”„]", r"`\g<0>", argument).replace("\r", "`r").replace("\n", "`n")
    return '"' + escaped.replace('"', '""') + '"'


def command_line(words: Sequence[str]) -> str:
    """A program and its arguments as one command.

    One that only PowerShell reads rightly starts with `&`. PowerShell needs that before a quoted program, and cmd
    refuses such a line, so it cannot misread it.
    """
    line = " ".join(map(quoted, words))
    is_for_powershell = IS_WINDOWS and (line.startswith('"') or _READ_DIFFERENTLY.search(line))
    return f"& {line}" if is_for_powershell else line


def query_option(query: str) -> str:
    """The option that asks this query, for a hint."""
    return f"--query {quoted(query)}"
