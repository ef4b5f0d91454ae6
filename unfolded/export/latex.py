"""A LaTeX table that needs no package."""

import re
from collections.abc import Sequence

from unfolded.export.common import (
    BY_SNR_CAPTION,
    caption,
    columns,
    printed_numbers,
    printed_points,
    printed_rows,
)
from unfolded.tables.table import Table

GREEK = "alpha|beta|gamma|delta|theta|lambda|mu|xi|rho|sigma|tau|phi"
BY_SNR_HEADER = (
    *("SNR (dB)", r"$\rho$ factor", r"$\alpha$ factor"),
    *("symbol", "estimate", "dual", r"$\rho$ scale", "noise", "correction"),
)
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
    parts = [_float(caption(table) + printed_numbers(table), header, printed_rows(table))]
    if points := printed_points(table):
        parts.append(_float(f"{table.purpose}. {BY_SNR_CAPTION}", BY_SNR_HEADER, points, "table*"))
    return "\n".join(parts)


def _float(
    text: str, header: Sequence[str], rows: Sequence[Sequence[str]], kind: str = "table"
) -> str:
    head, *body = (" & ".join(row) + r" \\" for row in [header, *rows])
    lines = [
        rf"\begin{{{kind}}}",
        r"\centering",
        rf"\caption{{{text.translate(ESCAPES)}}}",
        rf"\begin{{tabular}}{{{'r' * len(header)}}}",
        *(r"\hline", head, r"\hline", *body, r"\hline"),
        r"\end{tabular}",
        rf"\end{{{kind}}}",
    ]
    return "\n".join(lines) + "\n"
