"""Write a file whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from cosimla_dsl.errors import UsageError

File = str | os.PathLike[str]


def name_of(path: File) -> str:
    """Return a path as text, and refuse anything that is no path."""
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"a file's name must be text or a path, not {path!r}")
    return os.fsdecode(path)


@contextlib.contextmanager
def _draft(path: File) -> Iterator[tuple[Path, Path]]:
    """Yield a temporary file in the target's folder, and the target. A link is followed to its file."""
    name = name_of(path)
    try:
        target = Path(os.path.realpath(name))
        if name.endswith(("/", os.sep)) or target.is_dir():
            raise UsageError(f"cannot write {name}: it is a folder")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise UsageError(f"cannot write {name}: it is read-only, or not a plain file")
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


def check_writable(path: File) -> None:
    """Raise a `UsageError` if the file cannot be written. Nothing is changed."""
    with _draft(path):
        pass


def write(path: File, text: str) -> None:
    """Write the text to a temporary file, and rename that to the target, so that no reader sees a part of it."""
    with _draft(path) as (draft, target):
        with draft.open("w", encoding="utf-8", errors="backslashreplace") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
