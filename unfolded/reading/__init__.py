"""Reads table files into plain documents, which `Table.from_dict` then validates."""

import codecs
import json
from pathlib import Path
from typing import Any

from unfolded.errors import UnfoldedError
from unfolded.reading.arrays import read_arrays
from unfolded.reading.spreadsheet import read_csv

FORMAT = "unfolded-table"
LOOKUP_FORMAT = "unfolded-lookup"
CHECKPOINT_FORMAT = "unfolded-checkpoint"
VERSION = 1


def read_documents(path: Path) -> list[dict[str, Any]]:
    """One document for each table in the file."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise UnfoldedError(f"{error.strerror}. Give the path of a table file.") from None
    suffix = path.suffix.lower()
    if suffix in (".npz", ".mat"):
        return read_arrays(content, suffix)
    text = _decode(content)
    if suffix in (".csv", ".tsv", ".txt") and not text.lstrip().startswith("{"):
        return [{"format": FORMAT, **document} for document in read_csv(text)]
    return _read_json(text)


def _decode(content: bytes) -> str:
    """Text in whichever encoding the file marks, or betrays by its zero bytes."""
    encoding = json.detect_encoding(content.removeprefix(codecs.BOM_UTF8))
    try:
        text = content.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError:
        text = content.decode("latin-1")  # All that we read is ASCII; a title may not be.
    if "\0" in text or not text.strip():
        raise UnfoldedError("The file is empty or not text. Save it as JSON, CSV, npz or mat.")
    return text


def _read_json(text: str) -> list[dict[str, Any]]:
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        raise UnfoldedError(
            f"Not valid JSON ({error}). Mend it, or name the file .csv, .npz or .mat if it is one."
        ) from None
    documents = [document]
    kind = document.get("format") if isinstance(document, dict) else None
    if kind in (LOOKUP_FORMAT, CHECKPOINT_FORMAT):
        if document.get("version") != VERSION:
            raise UnfoldedError(f"Only version {VERSION} can be read. Upgrade unfolded.")
        documents = document.get("tables", [])
    if not (isinstance(documents, list) and {type(d) for d in documents} == {dict}):
        raise UnfoldedError("The file holds no table. Give a file written by unfolded-export.")
    return documents


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for name, value in pairs:
        if name in document:
            raise UnfoldedError(f'The key "{name}" stands twice. Keep one.')
        document[name] = value
    return document
