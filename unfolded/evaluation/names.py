"""The names of learned detectors, such as learned_30, adaptive_x4 or adaptive_p8."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from unfolded.errors import UnfoldedError, suggestion
from unfolded.models.options import OPTIONS
from unfolded.models.registry import model_names

LEARNED = "learned"
_OPTIONS = "".join(rf"(_{option.letter}(?P<{name}>\d+))?" for name, option in OPTIONS.items())
PATTERN = re.compile(rf"(?P<kind>.+?)(_(?P<depth>\d+))?({_OPTIONS}|_w(?P<bits>\d+))")


class Name(NamedTuple):
    """A number that the name leaves out is None.

    Attributes:
        kind: "learned", or a model's name.
        options: Those of the model that the name gives.
        depth: That of a shipped table.
        bits: The word length of the bit-true form.
    """

    kind: str
    options: Mapping[str, int]
    depth: int | None = None
    bits: int | None = None

    @staticmethod
    def parse(text: str, others: Iterable[str]) -> "Name":
        """`others` are the names of detectors that run no table, to suggest."""
        if text in (models := model_names()):
            return Name(text, {})
        found = PATTERN.fullmatch(text)
        if not found or found["kind"] not in (LEARNED, *models):
            known = [LEARNED, f"{LEARNED}_30", *models, *others]
            raise UnfoldedError(
                f"There is no detector named {text}.{suggestion(text, known)} "
                f"Use any of: {', '.join(known)}."
            )
        depth, bits = (int(found[part]) if found[part] else None for part in ("depth", "bits"))
        return Name(found["kind"], {n: int(found[n]) for n in OPTIONS if found[n]}, depth, bits)
