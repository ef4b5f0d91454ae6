"""Reads table files into plain documents, which `Table.from_dict` then validates."""

import json
import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from unfolded.errors import UnfoldedError
from unfolded.files import decoded, refuse_lfs_pointer
from unfolded.tables.array_files import DOCUMENT
from unfolded.tables.formats import CHECKPOINT_FORMAT, FORMAT, LOOKUP_FORMAT, VERSIONS
from unfolded.tables.reading.arrays import MAX_BYTES, check_size, read_arrays
from unfolded.tables.reading.checkpoint import is_torch_file, tables_in
from unfolded.tables.reading.json_text import as_typed, parse_json
from unfolded.tables.reading.spreadsheet import read_csv, read_workbook


def read_documents(path: Path, model: str | None = None) -> list[dict[str, Any]]:
    """One document for each table in a file, or in the table.json of a run's folder."""
    if path.is_dir() and not (path := path / "table.json").is_file():
        raise UnfoldedError(
            "This folder has no table.json. Give the folder of one finished training, or a file."
        )
    if is_torch_file(path):
        return _documents({"format": CHECKPOINT_FORMAT, "version": 3, "tables": tables_in(path)})
    try:
        of_network = _may_hold_network(path)
        check_size(path.stat().st_size, of_network)
        content = path.read_bytes()
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_size(sum(member.file_size for member in archive.infolist()), of_network)
    except OSError as error:
        raise UnfoldedError(f"{error.strerror}. Give the path of a table file.") from None
    except zipfile.BadZipFile as error:
        raise UnfoldedError(f"The file is damaged ({error}). Export it again.") from None
    refuse_lfs_pointer(content)
    suffix = path.suffix.lower()
    if suffix in (".npz", ".mat"):
        return read_arrays(content, suffix)
    if suffix in (".xlsx", ".xlsm"):
        return [{"format": FORMAT, **document} for document in read_workbook(content, model)]
    if len(content) > MAX_BYTES:  # Looking for a person's edits would take long in such a file.
        with suppress(ValueError, RecursionError):
            return _documents(json.loads(content))
        raise UnfoldedError("The file is damaged or cut short. Export it again.")
    text = _decode(content)
    if suffix in (".csv", ".tsv", ".txt") and not text.lstrip().startswith("{"):
        return [{"format": FORMAT, **document} for document in read_csv(text, model)]
    return _documents(parse_json(text))


def _may_hold_network(path: Path) -> bool:
    """Whether a file starts as one does that we write for a network, and so may be large."""
    with path.open("rb") as stream:
        start = stream.read(512)
    in_json = re.match(rb'\s*{\s*"format":\s*"unfolded-\w+",\s*"version":\s*3', start)
    return bool(in_json) or DOCUMENT.encode() in start


def _decode(content: bytes) -> str:
    text = decoded(content)
    text = re.sub(r"(?m)^```\w*(?=\r?$)", "", text)  # The fence of a pasted Markdown block.
    if "\0" in text or not text.strip():
        raise UnfoldedError(
            "The file is empty or not text. Save it as JSON, CSV, xlsx, npz or mat. "
            "If it holds channels, give it as channel.path."
        )
    return text


def _documents(document: Any) -> list[dict[str, Any]]:
    documents = document if isinstance(document, list) else [document]
    kind = document.get("format") if isinstance(document, dict) else None
    if kind in (LOOKUP_FORMAT, CHECKPOINT_FORMAT):
        if document.get("version") not in VERSIONS:
            raise UnfoldedError("Only versions 1 to 3 can be read. Upgrade unfolded.")
        documents = document.get("tables", [])
    if not (isinstance(documents, list) and {type(d) for d in documents} == {dict}):
        raise UnfoldedError("The file holds no table. Give a file written by unfolded-export.")
    return [as_typed(document) for document in documents]
