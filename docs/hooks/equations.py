"""The MkDocs hook that typesets equations as MathML, which browsers show without a script."""

import re
from typing import Any

from latex2mathml.converter import convert

FENCE = re.compile(r"^( *)```math\n(.*?)\n\1```$", re.MULTILINE | re.DOTALL)
DISPLAY = re.compile(r"^\$\$(.*?)\$\$$", re.MULTILINE | re.DOTALL)  # As a notebook has them.


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = FENCE.sub(lambda found: found[1] + _typeset(found[2]), markdown)
    return DISPLAY.sub(lambda found: _typeset(found[1]), markdown)


def _typeset(latex: str) -> str:
    lines = re.sub(r"\\(begin|end)\{gathered\}", "", latex).split("\\\\")
    equations = "".join(convert(line.strip(), display="block") for line in lines)
    return '<div class="equations">' + equations.replace("\\_", "_") + "</div>"
