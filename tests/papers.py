"""Compiles LaTeX into a two-column paper with the measures of an IEEE journal."""

import re
import subprocess
from pathlib import Path

PREAMBLE = r"""\documentclass[10pt,twocolumn]{article}
\usepackage{booktabs,graphicx}
\setlength{\textwidth}{516pt}\setlength{\columnsep}{12pt}\setlength{\textheight}{660pt}
\setlength{\oddsidemargin}{-23pt}\setlength{\topmargin}{-50pt}
"""


def compiled(document, name="paper", runs=1):
    """The paper's text. Nothing in it may be too wide or too tall, or lack a character."""
    Path(f"{name}.tex").write_text(document, "utf-8")
    for _ in range(runs):
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", name]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        assert not done.returncode, done.stdout[-1500:]
    log = Path(f"{name}.log").read_text("latin-1")
    assert not re.findall(r"Overfull.*|Float too large.*|Missing character.*|.* undefined.*", log)
    return subprocess.check_output(["pdftotext", "-raw", f"{name}.pdf", "-"], encoding="utf-8")


def paper(*parts):
    body = "\n\\clearpage\n".join(parts)
    return compiled(f"{PREAMBLE}\\begin{{document}}\n{body}\n\\end{{document}}\n")


def font_types(path):
    """Such as {"CID TrueType"}."""
    lines = subprocess.check_output(["pdffonts", path], text=True).splitlines()[2:]
    return {re.search(r"Type \d\w?|(CID )?TrueType", line)[0] for line in lines}
