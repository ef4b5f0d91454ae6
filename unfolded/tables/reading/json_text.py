"""JSON, as we write it and as people leave it after editing."""

import json
import re
import unicodedata
from contextlib import suppress
from typing import Any

from unfolded.errors import UnfoldedError

STRING = r'("(?:[^"\\]|\\.)*")'
COMMENT = re.compile(STRING + r"|(?://|#)[^\n]*|/\*.*?\*/", re.DOTALL)
TRAILING_COMMA = re.compile(STRING + r"|,(?=\s*[\]}])")


def parse_json(text: str) -> Any:
    """The document, with any comments and trailing commas ignored."""
    for pattern in (COMMENT, TRAILING_COMMA):  # Blanks keep the line numbers of an error true.
        text = pattern.sub(lambda found: found[1] or re.sub(r".", " ", found[0]), text)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        raise UnfoldedError(
            f"Not valid JSON ({error}). Mend it, or name the file .csv, .npz or .mat if it is one."
        ) from None


def as_typed(document: dict[str, Any]) -> dict[str, Any]:
    """A table's document with its words in plain lower case.

    If even the version is in quotes, a converter has quoted every number, and they are read.
    """
    for name in ("normalize", "model"):
        if isinstance(word := document.get(name), str):
            document[name] = unicodedata.normalize("NFKC", word).strip().lower().rstrip(".")
    return _unquoted(document) if isinstance(document.get("version"), str) else document


def _unquoted(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _unquoted(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_unquoted(item) for item in value]
    if isinstance(value, str):
        with suppress(ValueError):
            if type(number := json.loads(value)) in (int, float):
                return number
    return value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for name, value in pairs:
        if name in document:
            raise UnfoldedError(f'The key "{name}" stands twice. Keep one.')
        document[name] = value
    return document
