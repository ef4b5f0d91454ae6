"""The few numbers of each round that are learned, and their place in a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from unfolded.errors import UnfoldedError, check_range
from unfolded.tables.table import Table

SECTION, MAX_ROUNDS, LIMITS = "rounds", 16, (0.01, 100.0)
RETIRED = "misfit"  # Tables of earlier releases have it. It has no effect.


class Tuning(NamedTuple):
    """The factors of one estimate and of the detection after it. A table may have its own."""

    doubt: float = 1.0  # Of the noise that undecided symbols add.
    bias: float = 1.0  # Of the correction for soft decisions that lean towards the noise.
    exclusion: float = 1.0  # Of each element's own part in its estimate, which is taken out.
    error: float = 2.0  # Of the estimate's error, as noise for the detector.
    temper: float = 1.0  # Of the LLRs that the next estimate starts from.


def tunings_of(table: Table | None, rounds: int) -> list[Tuning]:
    """Read the factors of the rounds.

    Args:
        table: A table. None, or a table without the section, gives the defaults.
        rounds: The number of rounds.

    Returns:
        The factors for the estimate from the pilots, and then for each round. The last stored ones
        repeat.
    """
    section = table.extra.get(SECTION) if table else None
    stored = [Tuning()] if section is None else _read(section)
    return [stored[min(number, len(stored) - 1)] for number in range(rounds + 1)]


def with_tunings(table: Table, tunings: Sequence[Tuning]) -> Table:
    """The table with these numbers for its rounds."""
    columns = dict(zip(Tuning._fields, map(list, zip(*tunings, strict=True)), strict=True))
    return replace(table, extra=table.extra | {SECTION: columns})


def _read(section: Any) -> list[Tuning]:
    names = Tuning._fields
    given = section if isinstance(section, dict) else {}
    lengths = {len(column) if isinstance(column, list) else 0 for column in map(given.get, names)}
    if given.keys() - {*names, RETIRED} or len(lengths) != 1 or 0 in lengths:
        raise UnfoldedError(
            f'The table\'s "{SECTION}" needs lists of one length for {", ".join(names)}. '
            "Mend it, or delete it to use the defaults."
        )
    for name in names:
        for value in given[name]:
            check_range(f"{SECTION}.{name}", value, *LIMITS)
    return [Tuning(*row) for row in zip(*(given[name] for name in names), strict=True)]
