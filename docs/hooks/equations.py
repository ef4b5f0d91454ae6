"""The MkDocs hook that typesets equations as MathML, which browsers show without a script.

Without a font for mathematics they misplace subscripts and brackets, so the site brings its own.
"""

import re
from importlib.metadata import distribution
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

FENCE = re.compile(r"^( *)```math\n(.*?)\n\1```$", re.MULTILINE | re.DOTALL)
DISPLAY = re.compile(r"^\$\$(.*?)\$\$$", re.MULTILINE | re.DOTALL)  # As a notebook has them.
# In running text, the pages write symbols as α_q and 4^(q−1), which is legible without this hook.
NOT_PROSE = re.compile(r"(<code\b.*?</code>|<math\b.*?</math>|<[^>]*>)", re.DOTALL)
SUBSCRIPT = re.compile(r"(?<![A-Za-z_])((?:Es|[^\W\d_])²?)_(?!hat)([A-Za-z\dρ]{1,3})(?![A-Za-z_])")
SUPERSCRIPT = re.compile(r"\^(?:\(([^()]*)\)|(\|[^|]*\||\w+))")
UNBROKEN = re.compile(r"\b[\d.]+(?:e-\d+|-QAM)\b")  # A browser would break these at the hyphen.
FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"


def on_files(files: Files, config: Any) -> Files:
    font = distribution("ziamath").locate_file(FONT)
    files.append(File.generated(config, "math.ttf", abs_src_path=str(font)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = FENCE.sub(lambda found: found[1] + _typeset(found[2]), markdown)
    return DISPLAY.sub(lambda found: _typeset(found[1]), markdown)


def on_page_content(html: str, **_: Any) -> str:
    parts = NOT_PROSE.split(html)
    parts[::2] = map(_in_prose, parts[::2])
    return "".join(parts)


def _in_prose(prose: str) -> str:
    prose = UNBROKEN.sub(r'<span class="unbroken">\g<0></span>', prose)
    prose = SUBSCRIPT.sub(r"\1<sub>\2</sub>", prose)
    return SUPERSCRIPT.sub(lambda found: f"<sup>{found[1] or found[2]}</sup>", prose)


def _typeset(latex: str) -> str:
    lines = re.sub(r"\\(begin|end)\{gathered\}", "", latex).split("\\\\")
    return '<div class="equations">' + "".join(map(_line, lines)) + "</div>"


def _line(latex: str) -> str:
    """MathML breaks no lines, so each part between two wide gaps is an element of its own."""
    parts = (convert(part.strip(), display="block") for part in latex.split(r"\qquad"))
    return "<div>" + "".join(parts).replace("\\_", "_") + "</div>"
