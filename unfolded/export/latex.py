"""A LaTeX table that needs no package."""

import re
from collections.abc import Sequence

from unfolded.export.common import caption, columns, printed_numbers, printed_rows
from unfolded.tables.table import Table

GREEK = "alpha|beta|gamma|delta|theta|lambda|mu|xi|rho|sigma|tau|phi"
ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def render(tables: Sequence[Table]) -> str:
    return "\n".join(map(_table, tables))


def _heading(name: str) -> str:
    return f"$\\{name}$" if re.fullmatch(rf"({GREEK})(_\d)?", name) else name.translate(ESCAPES)


def _table(table: Table) -> str:
    header = ["Layer", *map(_heading, columns(table))]
    head, *body = (" & ".join(row) + r" \\" for row in [header, *printed_rows(table)])
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{(caption(table) + printed_numbers(table)).translate(ESCAPES)}}}",
        rf"\begin{{tabular}}{{{'r' * len(header)}}}",
        *(r"\hline", head, r"\hline", *body, r"\hline"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
