"""The docs' tables of measurements, and the CSV files that they are written from.

A page gets the table NAME below its comment `<!-- NAME -->`.
"""

import csv
import platform
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.summary import by
from unfolded.files import csv_text, write_atomic
from unfolded.kernel import native

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
RESULTS, PERFORMANCE = DOCS / "results.csv", DOCS / "performance.csv"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md")), *ROOT.glob("unfolded/**/README.md")]


class Cell(NamedTuple):
    """An entry in a table of performance.md. A speed comes with its `ber`."""

    row: str
    column: str
    value: str
    ber: float | None = None


def stored(path: Path) -> list[Row]:
    with path.open(newline="", encoding="utf-8") as stream:
        rows: list[Row] = list(csv.DictReader(stream))
    return [{key: _signed(text) for key, text in row.items()} for row in rows]


def _signed(text: str) -> float | str:
    """As text, a negative number would be quoted against spreadsheets when it is written again."""
    return float(text) if re.fullmatch(r"-[\d.]+(e-?\d+)?", text) else text


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def filled(page: str, tables: Mapping[str, str]) -> str:
    for name, table in tables.items():
        page = re.sub(rf"(<!-- {name} -->\n)\n*(\|.*\n)*\n*", rf"\g<1>\n{table}\n\n", page)
    return page.rstrip("\n") + "\n"


def write_tables(tables: Mapping[str, str]) -> None:
    for path in PAGES:
        before = path.read_text("utf-8")
        if (page := filled(before, tables)) != before:
            write_atomic(path, page)


def performance_tables(rows: Sequence[Row]) -> dict[str, str]:
    tables = {}
    for name, cells in by(rows, "table").items():
        columns = list(by(cells, "column"))
        lines = []
        for label, own in by(cells, "row").items():
            texts = {cell["column"]: _text(cell) for cell in own}
            lines.append([label, *(texts.get(column, "") for column in columns)])
        tables[name] = markdown([cells[0]["heading"], *columns], lines)
    return tables


def processor() -> str:
    """The CPU's name."""
    described = Path("/proc/cpuinfo").read_text("utf-8") if Path("/proc/cpuinfo").exists() else ""
    return next(iter(re.findall(r"model name\s*: (.*)", described)), platform.machine())


def publish(name: str, heading: str, cells: Sequence[Cell]) -> None:
    """Replace a table in performance.csv and in the docs. `heading` is that of its first column."""
    about = {
        "table": name,
        "heading": heading,
        "machine": f"{processor()}, {native.instruction_set()}",
    }
    tables = by(stored(PERFORMANCE), "table") if PERFORMANCE.exists() else {}
    tables[name] = [about | cell._asdict() for cell in cells]
    write_atomic(PERFORMANCE, csv_text([row for rows in tables.values() for row in rows]))
    written = performance_tables(stored(PERFORMANCE))
    write_tables(written)
    print(written[name], end="\n\n", flush=True)


def _text(cell: Row) -> str:
    if cell["ber"] == "":
        return str(cell["value"])
    return f"{cell['value']} ({rate(cell['ber'])})"


def rate(value: float | str) -> str:
    """Such as 2.4e-3."""
    return f"{float(value):.1e}".replace("e-0", "e-") if float(value) else "0"


def three_digits(value: float) -> str:
    """Such as 0.452, 57.1 or 26200."""
    return f"{float(f'{value:.3g}'):.10g}"
