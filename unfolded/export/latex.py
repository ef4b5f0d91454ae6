"""A LaTeX table that needs no package."""

from collections.abc import Sequence

from unfolded.export.common import caption, printed_readout, printed_rows
from unfolded.table import Table

ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def render(tables: Sequence[Table]) -> str:
    return "\n".join(map(_table, tables))


def _table(table: Table) -> str:
    header = ["Layer", r"$\rho$", *(rf"$\alpha_{q + 1}$" for q in range(table.system.planes))]
    head, *body = (" & ".join(row) + r" \\" for row in [header, *printed_rows(table)])
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{(caption(table) + printed_readout(table)).translate(ESCAPES)}}}",
        rf"\begin{{tabular}}{{{'r' * len(header)}}}",
        *(r"\hline", head, r"\hline", *body, r"\hline"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
