"""Parse the value of `--query`, which is written in the .chain language whatever the model's is."""

from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.chain.reader import CHAIN
from cosimla_dsl.languages.text import QUERY_OPTION, option


def read_request(text: str) -> syntax.Query | syntax.Name:
    """Parse one `--query`: it defines a new query, with or without a name, or only names an existing one."""
    span = option(QUERY_OPTION, text)
    title, value, hints = CHAIN.parse(span, "request")
    if title:
        return title.of(span, value, hints)
    is_reference = isinstance(value, syntax.Name)
    if is_reference and not hints:
        return value
    # `queue basis n` refers to the query `queue`, so it cannot take that name.
    written = span.text if is_reference else value.span.text
    return syntax.Query(span, syntax.Name(span, " ".join(written.split())), value, hints=hints)
