"""Writes tables for other tools. The formats are specified in tables/README.md."""

import math
import os
import pkgutil
from collections.abc import Sequence
from pathlib import Path

from unfolded.errors import UnfoldedError, check_choice, warn
from unfolded.files import refuse_existing, user_path, write_atomic
from unfolded.tables.fixed_point import quantize
from unfolded.tables.seeds import differ_only_in_seed
from unfolded.tables.table import SIZES, Table

__all__ = ["collect", "export", "quantize"]

WRITERS = {  # Each takes the tables, and gives the file's content. It is imported when it is used.
    "json": "json_file:render",
    "csv": "spreadsheet:render",
    "npz": "arrays:render_npz",
    "mat": "arrays:render_mat",
    "c": "c_header:render",
    "latex": "latex:render",
    "markdown": "markdown:render",
}
SUFFIXES = {f".{name}": name for name in ("json", "csv", "npz", "mat")}
SUFFIXES |= {".h": "c", ".c": "c", ".tex": "latex", ".md": "markdown"}


def export(
    tables: Table | Sequence[Table],
    output: str | Path,
    format: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write one table, or several as a look-up table.

    Args:
        tables: A table, or a list of them.
        output: The file to write.
        format: "json", "csv", "npz", "mat", "c", "latex" or "markdown". By default, the suffix
            decides.
        overwrite: Whether the file may exist.

    Raises:
        UnfoldedError: If the file exists or cannot be written, or the format cannot hold a table.
    """
    write_atomic(user_path(output), rendered(tables, output, format, overwrite))


def rendered(
    tables: Table | Sequence[Table], output: str | Path, format: str | None, overwrite: bool
) -> str | bytes:
    """What `export` would write."""
    path = user_path(output)
    implied = SUFFIXES.get(path.suffix.lower())
    if (format := format or implied) is None:
        raise UnfoldedError(
            f"The suffix of {path} names no format. Use one of {', '.join(SUFFIXES)}, "
            f"or pass format= one of {', '.join(WRITERS)}."
        )
    check_choice("format", format, WRITERS)
    if implied not in (None, format):
        raise UnfoldedError(f"format={format} does not match the name {path}. Change one of them.")
    refuse_existing(path, overwrite)
    tables = [tables] if isinstance(tables, Table) else tables
    if not tables:
        raise UnfoldedError("There is no table to export. Give at least one.")
    _check_networks(tables, format)
    return pkgutil.resolve_name(f"{__name__}.{WRITERS[format]}")(tables)


def _check_networks(tables: Sequence[Table], format: str) -> None:
    for table in (table for table in tables if table.is_network and format != "json"):
        if format not in ("npz", "mat"):
            raise UnfoldedError(
                f"{table.purpose} is a network, whose weights the format {format} cannot hold. "
                "Export it as json, npz or mat."
            )
        if len(tables) > 1:
            raise UnfoldedError(
                f"{table.purpose} is a network, and fills a {format} file alone. Export one table "
                "at a time, or all as json."
            )


def collect(source: str | Path | Sequence[str | Path], **sizes: int | None) -> list[Table]:
    """Gather the tables of files and sweeps.

    Args:
        source: A file or a folder, or a list of them. Of a folder, each table.json below it is
            read, or else each JSON file in it.
        **sizes: `antennas`, `users` and `qam`, for a table that does not state them.

    Returns:
        The tables, sorted by model and size. Of those that differ only in their seed, the one that
        did best on validation data is kept.

    Raises:
        UnfoldedError: If there is no table, or two are for the same system and depth.
    """
    sources = [source] if isinstance(source, str | os.PathLike) else source
    if not sources:
        raise UnfoldedError("The list of tables is empty. Give at least one file or folder.")
    files = {file.resolve(): file for each in sources for file in _files(user_path(each))}
    found: dict[tuple, tuple[Path, Table]] = {}
    seeded = set()
    for file in files.values():
        for table in Table.load_all(file, **sizes):
            size = [getattr(table, name) or 0 for name in (*SIZES, "layers")]
            if (key := (table.model, table.name or "", *size)) not in found:
                found[key] = file, table
            elif differ_only_in_seed(table, found[key][1]):
                found[key] = min(found[key], (file, table), key=lambda pair: _needed_snr(pair[1]))
                seeded.add(key)
            else:
                raise UnfoldedError(
                    f"{found[key][0]} and {file} are both for {table.purpose} with {table.layers} "
                    "layers, and a look-up table holds one for each. Leave one out."
                )
    for key in sorted(seeded):
        warn(
            f"Of the tables that differ only in their seed, {found[key][0]} did best in "
            "validation. The others are left out."
        )
    return [found[key][1] for key in sorted(found)]


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if not (files := sorted(path.rglob("table.json")) or sorted(path.glob("*.json"))):
        raise UnfoldedError(f"There is no table.json under {path}. Give a training's output_dir.")
    return files


def _needed_snr(table: Table) -> float:
    return table.training.get("validation_snr_db", math.inf)
