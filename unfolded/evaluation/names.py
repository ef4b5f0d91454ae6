"""The names of learned detectors, such as learned_30, adaptive_x4 or adaptive_p8."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from unfolded.errors import UnfoldedError, suggestion
from unfolded.models.identity import DEFINED

LEARNED = "learned"
PATTERN = re.compile(
    r"(?P<kind>.+?)(_(?P<depth>\d+))?((_x(?P<branches>\d+))?(_p(?P<paths>\d+))?|_w(?P<bits>\d+))"
)


class Name(NamedTuple):
    """A part that the name leaves out is None.

    Attributes:
        kind: "learned", or a model's name.
        depth: That of a shipped table.
        bits: The word length of the bit-true form.
    """

    kind: str
    depth: int | None = None
    branches: int | None = None
    paths: int | None = None
    bits: int | None = None

    @staticmethod
    def parse(text: str, others: Iterable[str]) -> "Name":
        """`others` are the names of detectors that run no table, to suggest."""
        if text in DEFINED:
            return Name(text)
        found = PATTERN.fullmatch(text)
        if not found or found["kind"] not in (LEARNED, *DEFINED):
            known = [LEARNED, f"{LEARNED}_30", *DEFINED, *others]
            raise UnfoldedError(
                f"There is no detector named {text}.{suggestion(text, known)} "
                f"Use any of: {', '.join(known)}."
            )
        numbers = (found[part] for part in Name._fields[1:])
        return Name(found["kind"], *(None if n is None else int(n) for n in numbers))
