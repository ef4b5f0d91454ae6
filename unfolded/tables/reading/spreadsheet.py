"""Tables in CSV and xlsx, as we write them and as spreadsheets and editors save them."""

import csv
import io
import json
import re
import unicodedata
from dataclasses import dataclass
from itertools import islice, takewhile, zip_longest
from typing import Any

from openpyxl import load_workbook

from unfolded.errors import UnfoldedError, warn
from unfolded.files import csv_rows, natural_order
from unfolded.tables.named import NUMBERED, RESERVED, WHOLE_TABLE
from unfolded.tables.reading.arrays import EMPTY_COLUMNS, READOUT_PREFIX, SECTIONS

WHOLE_NUMBERS = ("antennas", "users", "qam", "layers", "version")
WORDS = ("model", "name")
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
LIKE_A_NUMBER = re.compile(r"\W*(\d|inf\b|infinity|nan\b)|[#=]", re.IGNORECASE)
REMARKS = re.compile(r"(remark|note|comment|description)s?")
TITLE_ROWS = 1000  # The most that may stand above the header.
GREEK = str.maketrans({"ρ": "rho", "α": "alpha"})
CUT = "..."  # It ends a cell of `sections` that goes on in the next one, and starts that one.
CONTINUED = re.compile(rf"{SECTIONS}_\d+")
GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand and more, or not.


@dataclass(frozen=True)
class Row:
    """One row of a CSV file or a sheet.

    Attributes:
        line: Its line number, for messages.
        cells: Its text in each column, by the column's name.
        decimal_mark: The file's decimal mark, "." or ",".
    """

    line: int
    cells: dict[str, str]
    decimal_mark: str  # Empty where the file does not show which it uses.

    def number(self, column: str) -> float:
        """Read the cell of a column as a number, and refuse text that could mean two numbers."""
        text = self.cells.get(column, "")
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

    def key(self) -> dict[str, Any]:
        """What tells this row's table from others. A PS-ADMM row may leave none of it empty."""
        words = {name: self.cells[name].lower() for name in WORDS if self.cells.get(name)}
        named = words.get("model", "ps_admm") != "ps_admm"
        stated = [n for n in WHOLE_NUMBERS if n in self.cells and (self.cells[n] or not named)]
        return {name: self.integer(name) for name in stated} | (words if named else {})

    def integer(self, column: str) -> int:
        """Read the cell of a column as a whole number."""
        value = self.number(column)
        if not value.is_integer():
            raise UnfoldedError(f"Line {self.line}: {column} is {value}. Use a whole number.")
        return int(value)


def read_csv(text: str, model: str | None) -> list[dict[str, Any]]:
    """One document for each table in the file. `model` is for rows that name none."""
    tables: dict[tuple[Any, ...], list[Row]] = {}
    for row in (every := _rows(text, model)):
        tables.setdefault(tuple(row.key().items()), []).append(row)
    if not tables:
        raise UnfoldedError("There is a header but no layer. Add a row for each layer.")
    documents = [_document(dict(key), rows, len(tables) == 1) for key, rows in tables.items()]
    _warn_of_lost_sections(every)
    return documents


def _warn_of_lost_sections(rows: list[Row]) -> None:
    """An export has `version`, and a trained table has a demapper or a model. Typed ones do not."""
    columns = rows[0].cells
    if any(row.cells.get(SECTIONS) for row in rows) or not any(r.integer("layer") for r in rows):
        return
    if SECTIONS in columns:
        warn(f"The column {SECTIONS} is empty. Any numbers that it held are at their defaults.")
    elif "version" in columns and any(
        n == "model" or n.startswith(READOUT_PREFIX) for n in columns
    ):
        warn(
            f"This export has no column {SECTIONS}. If that was deleted, the learned numbers that "
            "it held are at their defaults. Export the table again to have them."
        )


def read_workbook(content: bytes, model: str | None) -> list[dict[str, Any]]:
    """The tables on every sheet that has a `layer` column. A formula counts as its saved value."""
    try:
        book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # The size that the file states may be out of date.
        sheets = {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}
    except Exception as error:  # The parser raises many kinds of error on a damaged file.
        raise UnfoldedError(f"Not a readable workbook ({error}). Save it again as .xlsx.") from None
    tabular = [
        title
        for title, rows in sheets.items()
        if any(_clean(str(cell)).lower() == "layer" for row in rows for cell in row)
    ]
    documents: list[dict[str, Any]] = []
    homes: dict[tuple[Any, ...], str] = {}
    for title in tabular or list(sheets)[:1]:
        text = io.StringIO()
        csv.writer(text).writerows(sheets[title])
        try:
            documents += (found := read_csv(text.getvalue(), model))
        except UnfoldedError as error:
            raise UnfoldedError(f"Sheet {title!r}: {error}") from None
        for document in found:
            if (home := homes.setdefault(_identity(document), title)) != title:
                raise UnfoldedError(
                    f"The sheets {home!r} and {title!r} hold tables with the same sizes and names. "
                    "Delete one of the sheets, or save the one that you want as CSV."
                )
    return documents


def _identity(document: dict[str, Any]) -> tuple[Any, ...]:
    """All that a user can pick a table by: its sizes, its names and its depth."""
    numbers = [document.get("rho"), *document.get("parameters", {}).values()]
    depth = next((len(values) for values in numbers if isinstance(values, list)), 0)
    return depth, *map(document.get, ("antennas", "users", "qam", *WORDS))


def _clean(cell: str) -> str:
    """Without padding, and with full-width digits and typeset signs as plain ones."""
    plain = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()
    return cell if cell.startswith(("{", CUT)) else plain


def _rows(text: str, model: str | None) -> list[Row]:
    delimiter, header, body = _split(text)
    is_unnamed = model not in (None, "ps_admm") and not {"rho", "alpha_1"} <= set(header)
    given = {"model": str(model)} if is_unnamed else {}
    needed = ("layer",) if given or "model" in header else ("layer", "rho", "alpha_1")
    if missing := [name for name in needed if name not in header]:
        other = ", or pass model=NAME for another model than PS-ADMM" * (missing[0] != "layer")
        raise UnfoldedError(f"The header lacks the column {missing[0]}. Add it{other}.")
    for name in filter(None, header):
        if header.count(name) > 1:
            raise UnfoldedError(f"The column {name} stands twice. Keep one.")
    mark = _decimal_mark([cell for _, cells in body for cell in cells], delimiter)
    continued = sorted(filter(CONTINUED.fullmatch, header), key=natural_order)
    rows = []
    for line, cells in body:
        if any(cells[len(header) :]):
            raise UnfoldedError(
                f"Line {line} has more cells than the header. If numbers have decimal commas, "
                "separate the cells with semicolons."
            )
        named = given | dict(zip_longest(header, cells, fillvalue=""))
        for more in takewhile(bool, [named.pop(name) for name in continued]):
            if named.get(SECTIONS, "").endswith(CUT):
                named[SECTIONS] = named[SECTIONS].removesuffix(CUT) + more.removeprefix(CUT)
        rows.append(Row(line, named, mark))
    return rows


def _split(text: str) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    """The delimiter, the header and the numbered lines below it that are not empty."""
    for delimiter in ",;\t|":
        lines = ((n, [_clean(cell) for cell in cells]) for n, cells in csv_rows(text, delimiter))
        for _, cells in islice(lines, TITLE_ROWS):
            header = [re.sub(r"[\s-]+", "_", cell.lower().translate(GREEK)) for cell in cells]
            header = [re.sub(r"^alpha(?=\d)", "alpha_", name) for name in header]
            names = {name for name in header if name.isidentifier()}
            if len({"rho", "alpha_1", "model"} & names) > 1 or names > {"layer"}:
                body = [(n, row) for n, row in lines if row != cells]
                units = body and not any(re.search(r"\d", cell) for cell in body[0][1])
                return delimiter, header, body[1:] if units else body
    raise UnfoldedError("No header found. One row must name the columns layer, rho, alpha_1, ...")


def _decimal_mark(cells: list[str], delimiter: str) -> str:
    """The mark of most of the numbers that can be read in only one way."""
    clear = [c for c in cells if NUMBER.fullmatch(c.replace(",", ".")) and not GROUPED.fullmatch(c)]
    counts = {mark: sum(mark in cell for cell in clear) for mark in ",."}
    if any(counts.values()):
        return max(counts, key=counts.__getitem__)
    return "." if delimiter == "," else ""


def _document(key: dict[str, Any], rows: list[Row], alone: bool) -> dict[str, Any]:
    rows = _in_order(rows, key)
    filled = [name for name in rows[0].cells if name and any(row.cells[name] for row in rows)]
    document = _sections(rows) | {name: value for name, value in key.items() if name != "layers"}
    foreign = document.pop(EMPTY_COLUMNS, None)
    if "model" in key:
        if len(rows) == 1 and (alone or foreign is not None):
            _check_filled(rows[0], foreign)
        return {"version": 2} | document | {"parameters": _parameters(rows, filled)}
    planes = max((q for q in range(1, 6) if f"alpha_{q}" in filled), default=1)
    alphas = [f"alpha_{q}" for q in range(1, planes + 1)]
    if missing := [name for name in alphas if name not in rows[0].cells]:
        raise UnfoldedError(f"The header lacks the column {missing[0]}. Add it.")
    modes = [row.cells.get("normalize", "matrix").lower().rstrip(".") for row in rows]
    document["normalize"] = _common("normalize", modes)
    document["rho"] = [row.number("rho") for row in rows]
    document["alpha"] = [[row.number(name) for name in alphas] for row in rows]
    has_readout = any(name.startswith(READOUT_PREFIX) for name in filled)
    for name in rows[0].cells:
        if has_readout and name.startswith(READOUT_PREFIX):
            value = _common(name, [row.number(name) for row in rows])
            document.setdefault("readout", {})[name.removeprefix(READOUT_PREFIX)] = value
    return {"version": 1, "qam": 4**planes} | document


def _check_filled(row: Row, foreign: list[str] | None) -> None:
    """In a table of one row, an emptied cell must not pass for the column of another table.

    A look-up table lists those `foreign` columns, unless an earlier release wrote it.
    """
    empty = [name for name, cell in row.cells.items() if name and not cell]
    empty = [name for name in empty if name not in RESERVED and not REMARKS.fullmatch(name)]
    if not row.integer("layer"):
        if foreign is None and not all(
            name.startswith(WHOLE_TABLE) for name in empty
        ):  # The row was cut from such a look-up table.
            return
        empty = [name for name in empty if name.startswith(WHOLE_TABLE)]
    for name in (n for n in empty if n not in (foreign or [])):
        raise UnfoldedError(
            f"Line {row.line}: {name} is empty. Fill it in, or delete the column if the table has "
            "no such number."
        )


def _parameters(rows: list[Row], columns: list[str]) -> dict[str, Any]:
    """Those of version 2: `table_NAME` is one number, and `NAME_1`, `NAME_2` are a vector."""
    parameters: dict[str, Any] = {}
    for column in (name for name in columns if name not in RESERVED):
        cells = [row.cells[column] for row in rows]
        if REMARKS.fullmatch(column) and not all(
            NUMBER.fullmatch(cell.replace(",", ".")) for cell in cells
        ):
            continue
        if not (column.startswith(WHOLE_TABLE) or any(map(LIKE_A_NUMBER.match, cells))):
            warn(f"The column {column} holds no number, so it is taken for remarks and left out.")
        elif column.startswith(WHOLE_TABLE):
            values = [row.number(column) for row in rows]
            parameters[column.removeprefix(WHOLE_TABLE)] = _common(column, values)
        elif found := NUMBERED.fullmatch(column):
            width = sum(bool(re.fullmatch(rf"{re.escape(found[1])}_\d+", c)) for c in columns)
            names = [f"{found[1]}_{i + 1}" for i in range(width)]
            parameters[found[1]] = [[row.number(name) for name in names] for row in rows]
        else:
            parameters[column] = [row.number(column) for row in rows]
    return parameters


def _in_order(rows: list[Row], key: dict[str, Any]) -> list[Row]:
    """The rows of layers 1 to `layers`, each exactly once."""
    depth = key.get("layers") or max(row.integer("layer") for row in rows)
    if key.get("layers") == 0 and [row.integer("layer") for row in rows] == [0]:
        return rows  # A table without layers.
    by_layer: dict[int, Row] = {}
    for row in rows:
        layer = row.integer("layer")
        if not 1 <= layer <= depth:
            raise UnfoldedError(
                f"Line {row.line}: layer {layer} is outside 1 to {depth}. "
                "Count from 1, and put the depth in the layers column."
            )
        if by_layer.setdefault(layer, row) is not row:
            raise UnfoldedError(f"Line {row.line}: layer {layer} is repeated. Keep one row for it.")
    for layer in range(1, depth + 1):
        if layer not in by_layer:
            named = " ".join(f"{name}={value}" for name, value in key.items()) or "the table"
            raise UnfoldedError(
                f"For {named}, layer {layer} is missing. Add its row, or give that row the same "
                "sizes and names as the others."
            )
    return [by_layer[layer] for layer in sorted(by_layer)]


def _common(name: str, values: list[Any]) -> Any:
    if len(set(values)) > 1:
        raise UnfoldedError(f"{name} differs between the rows of a table. Make them equal.")
    return values[0]


def _sections(rows: list[Row]) -> dict[str, Any]:
    """They hold the training record, and numbers too, such as those of the rounds."""
    found: dict[str, Any] = {}
    for row in (row for row in rows if row.cells.get(SECTIONS)):
        try:
            found = {**json.loads(row.cells[SECTIONS])} | found
        except (ValueError, TypeError, RecursionError):
            raise UnfoldedError(
                f"Line {row.line}: the {SECTIONS} cell is not a JSON object, and it may hold "
                "learned numbers. Copy that cell from a new export, or clear it to do without them."
            ) from None
    return found
