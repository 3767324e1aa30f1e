import html
import re

import pytest

from cosimla_dsl.output.listing import MOST_COLOURED, listing

MODEL = "  rule a when n < 1 rate 2 × b: stay\t# </pre><b>&amp;\n\n<script>'\"\x00"


def test_a_chain_model_is_coloured_and_keeps_its_text():
    coloured = listing(MODEL, "chain")
    assert '<span class="k">rate</span>' in coloured
    bare = re.sub(r'<span class="\w+">|</span>', "", coloured)
    assert "<" not in bare
    assert html.unescape(bare) == MODEL


@pytest.mark.parametrize(
    ("text", "format"),
    [(MODEL, "prism"), (MODEL, "sbml"), (MODEL.ljust(MOST_COLOURED + 1), "chain")],
    ids=["prism", "sbml", "long"],
)
def test_any_other_text_is_only_escaped(text, format):
    escaped = listing(text, format)
    assert "<" not in escaped
    assert html.unescape(escaped) == text
