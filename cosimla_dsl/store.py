"""The disk cache. It may be missing, read-only, damaged or shared: the worst outcome is a recompile."""

import contextlib
import hashlib
import os
import re
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from platformdirs import user_cache_path

# Room for some thousands of models.
MOST_BYTES = 64 << 20
_KEPT_SHARE = 0.75  # of MOST_BYTES, after trimming. That reads every entry, so it should be rare
_TRIMS = 64  # the size of the cache is checked about so often while it fills up
_DISK_BLOCK = 4096  # the least that a file takes on disk
_TEMPORARY_SECONDS = 24 * 3600  # an older temporary file was left by a process that was killed
_ENTRY, _TEMPORARY = re.compile(r"[0-9a-f]{40}"), re.compile(r"[0-9a-f]{40}\.\d+\.\d+\.tmp")

is_making = threading.Event()


def folder() -> Path:
    """The cache's folder: COSIMLA_CACHE, or else the user's usual place for caches."""
    return Path(os.environ.get("COSIMLA_CACHE") or user_cache_path("cosimla"))


def key(*parts: str) -> str:
    """The name of the entry that depends on these texts."""
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:40]


def _seal(name: str, content: bytes) -> bytes:
    """The checksum that starts a file. It covers the name too, so that one entry cannot stand in for another."""
    return hashlib.sha256(name.encode() + content).digest()


@contextlib.contextmanager
def making() -> Iterator[None]:
    """While an entry that was missing is compiled, `is_making` is set, so that a progress line can say so."""
    is_making.set()
    try:
        yield
    finally:
        is_making.clear()


def read(name: str) -> bytes | None:
    """The entry's content, or None if it is missing or damaged."""
    content = _unseal(name)
    if content is not None:
        with contextlib.suppress(OSError):
            os.utime(folder() / name)  # its time is that of its last use
    return content


def _unseal(name: str) -> bytes | None:
    try:
        stored = (folder() / name).read_bytes()
    except OSError:
        return None
    seal, content = stored[:32], stored[32:]
    return content if seal == _seal(name, content) else None


def write(name: str, content: bytes) -> None:
    """Store by atomic rename, so that no reader sees half an entry and no lock can be left behind."""
    temporary = folder() / f"{name}.{os.getpid()}.{threading.get_ident()}.tmp"
    try:
        temporary.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        temporary.write_bytes((seal := _seal(name, content)) + content)
        temporary.replace(folder() / name)
        # Listing a full cache takes longer than a compile. So it is done by lot, and the seal is the random number.
        if int.from_bytes(seal[:4]) / 2**32 < _TRIMS * max(len(content), _DISK_BLOCK) / MOST_BYTES:
            _trim()
    except OSError:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _trim() -> None:
    """If the cache is too large, drop the entries that were used longest ago. Other runs may be doing the same."""
    entries = []
    for file in list(os.scandir(folder())):
        with contextlib.suppress(OSError):
            if _ENTRY.fullmatch(file.name) and file.is_file(follow_symlinks=False):
                entries.append((file.stat().st_mtime, max(file.stat().st_size, _DISK_BLOCK), file.name))
            elif _TEMPORARY.fullmatch(file.name) and file.stat().st_mtime < time.time() - _TEMPORARY_SECONDS:
                os.unlink(file)
    if sum(size for _, size, _ in entries) <= MOST_BYTES:
        return
    total = 0
    for _, size, name in sorted(entries, reverse=True):
        if _unseal(name) is None:  # only the seal shows that a file is ours
            continue
        total += size
        if total > _KEPT_SHARE * MOST_BYTES:
            with contextlib.suppress(OSError):
                (folder() / name).unlink()
