"""The gain in SNR of one detector over others, with an interval that uses their shared data.

A bad channel raises the errors of all detectors, and so moves a gain less than either SNR. The
coded studies have few frames, and resample them in `paired.py` instead.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from unfolded.evaluation.monte_carlo import BY_GROUP, Row
from unfolded.evaluation.statistics import TAIL, bracket, crossing
from unfolded.evaluation.summary import GAIN, GAIN_AT, Needed, Target, by, resolves


class Crossing(NamedTuple):
    """The SNR at which a measured curve reaches the target. All three are in dB.

    Attributes:
        snr_db: The interpolated SNR.
        shifts: [groups]: how far the errors of each group of channels have moved it.
        bend: How far the bend of the curve between its two points may have moved it.
    """

    snr_db: float
    shifts: np.ndarray
    bend: float

    @staticmethod
    def of(curve: Sequence[Row], target: Target) -> "Crossing | None":
        """From one detector's rows, with `BY_GROUP`. None if the SNR is only bounded."""
        snr_db = Needed.of(curve, target.value, target.rate).value
        curve = [row for row in curve if resolves(row, target.value, target.rate)]
        snrs, rates = ([row[column] for row in curve] for column in ("snr_db", target.rate))
        if snr_db is None or (i := bracket(rates, target.value)) is None:
            return None
        share = (snr_db - snrs[i]) / (snrs[i + 1] - snrs[i])
        rise = (1 - share) * _relative_excess(curve[i]) + share * _relative_excess(curve[i + 1])
        ends = (crossing(snrs, rates, target.value, side) or 0.0 for side in (-1, 1))
        return Crossing(
            snr_db, rise / _fall(snrs, rates, i), max(abs(end - snr_db) for end in ends)
        )


def _fall(snrs: Sequence[float], rates: Sequence[float], i: int) -> float:
    """How fast the logarithm of the rate falls for each dB, between the points i and i + 1.

    Noise can make a flat curve look steep there, so a gentler slope over their neighbours counts.
    """
    spans = [(i, i + 1), (max(i - 1, 0), min(i + 2, len(snrs) - 1))]
    falling = [(a, b) for a, b in spans if rates[a] > rates[b] > 0]
    return min(math.log(rates[a] / rates[b]) / (snrs[b] - snrs[a]) for a, b in falling)


def _relative_excess(row: Row) -> np.ndarray:
    """By what share each group has raised the error rate, above that of the other groups."""
    errors, bits = (np.array(counts, dtype=float) for counts in row[BY_GROUP])
    return errors / errors.sum() - bits / bits.sum()


def margin(first: Crossing, other: Crossing) -> float:
    """Half the width in dB of the 95% interval for the difference of two SNRs.

    The groups are independent, so their squared shifts add up to the variance. If a few bursts of
    errors make up most of it, Student's t has few degrees of freedom, by Satterthwaite's rule.
    """
    squares = np.square(other.shifts - first.shifts)
    bend, groups = max(first.bend, other.bend), np.count_nonzero(squares)
    if groups < 2:  # The same errors in all groups, unless there was only one.
        return bend if first.shifts.any() else math.inf
    freedom = min(squares.sum() ** 2 / np.square(squares).sum(), groups - 1)
    deviation = math.sqrt(squares.sum() * groups / (groups - 1))
    return float(special.stdtrit(freedom, 1 - TAIL)) * deviation + bend


def with_gains(rows: Sequence[Row], target: Target) -> list[Row]:
    """The rows of one system, with the gain of the first detector in place of the counts by group.

    `gain_db` is how much more SNR a detector needs for `target` than the first, and `gain_db_low`
    and `gain_db_high` are its 95% interval. They are None where either SNR is only bounded.
    """
    crossings = {name: Crossing.of(curve, target) for name, curve in by(rows, "detector").items()}
    first, columns = next(iter(crossings.values())), {}
    for name, other in crossings.items():
        values = [math.nan] * 3
        if first and other:
            gain = other.snr_db - first.snr_db
            half = 0.0 if other is first else margin(first, other)
            values = [gain, gain - half, gain + half]
        known = (value if math.isfinite(value) else None for value in values)
        columns[name] = dict(zip(GAIN, known, strict=True)) | {GAIN_AT: str(target)}
    return [
        {key: value for key, value in row.items() if key != BY_GROUP} | columns[row["detector"]]
        for row in rows
    ]
