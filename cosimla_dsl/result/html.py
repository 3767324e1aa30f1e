"""HTML templates. Everything that goes into one is escaped."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING

from cosimla_dsl.errors import printable
from cosimla_dsl.result.table import ResultTable

if TYPE_CHECKING:
    from jinja2 import Template


@cache
def template(package: str, name: str) -> Template:
    """Load a template from a package's folder `templates`."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    loader = PackageLoader(package)
    jinja = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    return jinja.get_template(name)


def render(table: ResultTable, captions: Mapping[str, str] | None = None) -> str:
    """Return the table as HTML. `captions` say in words what the queries of these names are."""
    page = template("cosimla_dsl.result", "table.html.j2").render(table=table, captions=captions or {})
    return (render(table.fitted) if table.fitted else "") + harmless(page)


def harmless(page: str) -> str:
    """The page without control characters, which escaping leaves as they are. Those of its layout stay."""
    return printable(page.replace("\r\n", "\n"), kept="\n\t")
