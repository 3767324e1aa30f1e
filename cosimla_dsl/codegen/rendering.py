"""Fills in the templates of the generated kernels."""

import sys
from pathlib import Path
from typing import Any

import jinja2
from jinja2.bccache import Bucket

from cosimla_dsl import store

_SETTINGS: dict[str, Any] = {"trim_blocks": True, "keep_trailing_newline": True, "auto_reload": False}


class _StoredTemplates(jinja2.BytecodeCache):
    """Keeps compiled templates in the disk cache. Compiling one takes longer than compiling a small kernel."""

    def load_bytecode(self, bucket: Bucket) -> None:
        bucket.bytecode_from_string(store.read(_key(bucket)) or b"")

    def dump_bytecode(self, bucket: Bucket) -> None:
        store.write(_key(bucket), bucket.bytecode_to_string())


def _key(bucket: Bucket) -> str:
    return store.key("template", bucket.checksum, str(_SETTINGS), jinja2.__version__, sys.version)


_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    undefined=jinja2.StrictUndefined,
    bytecode_cache=_StoredTemplates(),
    **_SETTINGS,
)


def render(template: str, **parts: Any) -> str:
    """The text of the file `template`.py.j2 of the folder templates/, with these parts filled in."""
    return _ENVIRONMENT.get_template(f"{template}.py.j2").render(parts)
