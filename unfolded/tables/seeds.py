"""Tells the tables of one training under several seeds from those of other trainings."""

from typing import Any

from unfolded.tables.table import Table

SCORES = ("validation_ber", "validation_cross_entropy", "validation_snr_db")
OUTCOMES = ("seed", "snr_db", *SCORES, "package_version")
SNR_SPREAD_DB = 1.5  # Training moves its SNRs by itself, so those of two seeds differ.


def differ_only_in_seed(first: Table, second: Table) -> bool:
    """Return whether two tables come from the same training with different seeds."""

    def settings(table: Table) -> list[Any]:
        record = {key: value for key, value in table.training.items() if key not in OUTCOMES}
        return [table.purpose, table.layers, table.arguments, table.extra.get("subclass"), record]

    seeds = first.training.get("seed"), second.training.get("seed")
    if None in seeds or seeds[0] == seeds[1]:
        return False
    first_snrs, second_snrs = (table.training.get("snr_db") or () for table in (first, second))
    near = all(abs(a - b) <= SNR_SPREAD_DB for a, b in zip(first_snrs, second_snrs, strict=False))
    return near and settings(first) == settings(second)
