"""Tells the tables of one training under several seeds from those of other trainings."""

from typing import Any

from unfolded.tables.table import Table

SCORES = ("validation_ber", "validation_cross_entropy", "validation_snr_db")
OUTCOMES = ("seed", "snr_db", *SCORES, "package_version")
SNR_SPREAD_DB = 1.5  # Training moves its SNRs by itself, so those of two seeds differ.


def differ_only_in_seed(first: Table, second: Table) -> bool:
    def settings(table: Table) -> list[Any]:
        record = {key: own for key, own in table.training.items() if key not in OUTCOMES}
        return [table.purpose, table.layers, table.arguments, table.extra.get("subclass"), record]

    seeds, snrs = ([t.training.get(key) for t in (first, second)] for key in ("seed", "snr_db"))
    near = all(abs(a - b) <= SNR_SPREAD_DB for a, b in zip(*(s or () for s in snrs), strict=False))
    return (
        None not in seeds and seeds[0] != seeds[1] and near and settings(first) == settings(second)
    )
