"""Tables in CSV, as we write them and as spreadsheets and editors save them."""

import csv
import io
import json
import re
from dataclasses import dataclass
from typing import Any

from unfolded.errors import UnfoldedError
from unfolded.reading.arrays import READOUT_PREFIX, SECTIONS

KEY = ("antennas", "users", "qam", "layers")
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand and more, or not.


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, str]
    decimal_mark: str  # Empty where the file does not show which it uses.

    def number(self, column: str) -> float:
        text = self.cells[column]
        plain = text.replace(",", ".") if self.decimal_mark == "," else text
        mixed = self.decimal_mark == "," and "." in text
        if mixed or not NUMBER.fullmatch(plain):
            raise UnfoldedError(
                f"Line {self.line}: {column} is {text!r}, which is not a plain number. Write it "
                "like 1234.5, with one kind of decimal mark in the file and no thousands separator."
            )
        if not self.decimal_mark and GROUPED.fullmatch(text):
            raise UnfoldedError(
                f"Line {self.line}: the mark in {column} {text!r} may be a decimal mark or a "
                "thousands separator. Add a trailing zero, or remove the separator."
            )
        return float(plain)

    def integer(self, column: str) -> int:
        value = self.number(column)
        if not value.is_integer():
            raise UnfoldedError(f"Line {self.line}: {column} is {value}. Use a whole number.")
        return int(value)


def read_csv(text: str) -> list[dict[str, Any]]:
    """One document for each (antennas, users, qam, layers) in the file."""
    tables: dict[tuple[int, ...], list[Row]] = {}
    for row in _rows(text):
        tables.setdefault(tuple(row.integer(name) for name in KEY), []).append(row)
    if not tables:
        raise UnfoldedError("There is a header but no layer. Add a row for each layer.")
    return [_document(dict(zip(KEY, key, strict=True)), rows) for key, rows in tables.items()]


def _rows(text: str) -> list[Row]:
    delimiter, header, body = _split(text)
    for name in ("layer", "rho", "alpha_1", *KEY, "normalize", "version"):
        if name not in header:
            raise UnfoldedError(f"The header lacks the column {name}. Add it.")
    for name in filter(None, header):
        if header.count(name) > 1:
            raise UnfoldedError(f"The column {name} stands twice. Keep one.")
    mark = _decimal_mark([cell for _, cells in body for cell in cells], delimiter)
    rows = []
    for line, cells in body:
        cells = cells + [""] * (len(header) - len(cells))
        if any(cells[len(header) :]):
            raise UnfoldedError(
                f"Line {line} has more cells than the header. If numbers have decimal commas, "
                "separate the cells with semicolons."
            )
        rows.append(Row(line, dict(zip(header, cells, strict=False)), mark))
    return rows


def _split(text: str) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    """The delimiter, the header and the numbered lines below it that are not empty."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            continue
        for index, (_, cells) in enumerate(lines):
            header = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in cells]
            header = [re.sub(r"^alpha(?=\d)", "alpha_", name) for name in header]
            if len({"layer", "rho", "alpha_1"} & set(header)) > 1:
                body = [(n, row) for n, row in lines[index + 1 :] if any(row) and row != cells]
                return delimiter, header, body
    raise UnfoldedError("No header found. One row must name the columns layer, rho, alpha_1, ...")


def _decimal_mark(cells: list[str], delimiter: str) -> str:
    """The mark used by the numbers that can be read in only one way."""
    for mark in ",.":
        fractions = (c for c in cells if mark in c and NUMBER.fullmatch(c.replace(mark, ".")))
        if any(not GROUPED.fullmatch(cell) for cell in fractions):
            return mark
    return "." if delimiter == "," else ""


def _document(key: dict[str, int], rows: list[Row]) -> dict[str, Any]:
    rows = _in_order(rows, key)
    columns = rows[0].cells
    planes = max(
        (q for q in range(1, 6) if any(row.cells.get(f"alpha_{q}") for row in rows)), default=1
    )
    alphas = [f"alpha_{q}" for q in range(1, planes + 1)]
    if missing := [name for name in alphas if name not in columns]:
        raise UnfoldedError(f"The header lacks the column {missing[0]}. Add it.")
    document = _sections(rows) | {name: key[name] for name in ("antennas", "users", "qam")}
    document["version"] = _common("version", [row.integer("version") for row in rows])
    document["normalize"] = _common("normalize", [row.cells["normalize"].lower() for row in rows])
    document["rho"] = [row.number("rho") for row in rows]
    document["alpha"] = [[row.number(name) for name in alphas] for row in rows]
    for name in columns:
        if name.startswith(READOUT_PREFIX) and any(row.cells[name] for row in rows):
            value = _common(name, [row.number(name) for row in rows])
            document.setdefault("readout", {})[name.removeprefix(READOUT_PREFIX)] = value
    return document


def _in_order(rows: list[Row], key: dict[str, int]) -> list[Row]:
    """The rows of layers 1 to `layers`, each exactly once."""
    by_layer: dict[int, Row] = {}
    for row in rows:
        layer = row.integer("layer")
        if not 1 <= layer <= key["layers"]:
            raise UnfoldedError(
                f"Line {row.line}: layer {layer} is outside 1 to {key['layers']}. "
                "Count from 1, and put the depth in the layers column."
            )
        if by_layer.setdefault(layer, row) is not row:
            raise UnfoldedError(f"Line {row.line}: layer {layer} is repeated. Keep one row for it.")
    for layer in range(1, key["layers"] + 1):
        if layer not in by_layer:
            named = " ".join(f"{name}={value}" for name, value in key.items())
            raise UnfoldedError(f"For {named}, layer {layer} is missing. Add its row.")
    return [by_layer[layer] for layer in sorted(by_layer)]


def _common(name: str, values: list[Any]) -> Any:
    if len(set(values)) > 1:
        raise UnfoldedError(f"{name} differs between the rows of a table. Make them equal.")
    return values[0]


def _sections(rows: list[Row]) -> dict[str, Any]:
    texts = [row.cells[SECTIONS] for row in rows if row.cells.get(SECTIONS)]
    try:
        return {**json.loads(texts[0])} if texts else {}
    except (ValueError, TypeError):
        raise UnfoldedError(f"The {SECTIONS} cell is not a JSON object. Empty it.") from None
