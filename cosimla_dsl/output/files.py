"""Write a file whole or not at all, and never over a file of another kind."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TextIO

from cosimla_dsl.errors import UsageError

File = str | os.PathLike[str]
_OPENING_BYTES = 4096  # of a file, which show its kind


class Kind(NamedTuple):
    """A kind of file that a run writes, and a pattern that the opening of such a file matches."""

    name: str
    opening: bytes


RECORD = Kind("record", rb'\s*\{.*"kind":\s*"cosimla record"')
REPORT = Kind("report", rb"<!DOCTYPE html>.*<title>[^<]*: results</title>")


def name_of(path: File) -> str:
    """Return a path as text, and refuse anything that is no path."""
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"a file's name must be text or a path, not {path!r}")
    return os.fsdecode(path)


def _stream_behind(path: File) -> TextIO | None:
    """The standard output or error, if the path leads to it, as /dev/stdout does."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError, AttributeError):  # no such file, or a stream that has none
            status = os.stat(name_of(path))
            if status.st_ino and os.path.samestat(status, os.fstat(stream.fileno())):  # Windows numbers all devices 0
                return stream
    return None


def _may_replace(target: Path, kind: Kind) -> bool:
    with target.open("rb") as file:
        opening = file.read(_OPENING_BYTES)
    return not opening or bool(re.match(kind.opening, opening, re.DOTALL))


@contextlib.contextmanager
def _draft(path: File, kind: Kind) -> Iterator[tuple[Path, Path]]:
    """Yield a temporary file in the target's folder, and the target. A link is followed to its file."""
    name = name_of(path)
    try:
        target = Path(os.path.realpath(name))
        if name.endswith(("/", os.sep)) or target.is_dir():
            raise UsageError(f"cannot write {name}: it is a folder")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise UsageError(f"cannot write {name}: it is read-only, or not a plain file")
        if target.exists() and not _may_replace(target, kind):
            hint = "choose another name, or delete that file first"
            raise UsageError(f"cannot write {name}: it exists, and is not a {kind.name}", hint=hint)
        draft = target.with_name(f".cosimla-{os.urandom(6).hex()}.tmp")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except FileNotFoundError:
        raise UsageError(f"cannot write {name}: its folder does not exist") from None
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot write {name}: {getattr(error, 'strerror', None) or error}") from None


def check_writable(path: File, kind: Kind) -> None:
    """Raise a `UsageError` if the file cannot be written, or is one of another kind. Nothing is changed."""
    if not _stream_behind(path):
        with _draft(path, kind):
            pass


def write(path: File, kind: Kind, text: str) -> None:
    """Write the text to a temporary file, and rename that to the target, so that no reader sees a part of it."""
    if stream := _stream_behind(path):  # a new file in its place would lose what has been printed
        print(text, end="", file=stream, flush=True)
        return
    with _draft(path, kind) as (draft, target):
        with draft.open("w", encoding="utf-8", errors="backslashreplace") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
