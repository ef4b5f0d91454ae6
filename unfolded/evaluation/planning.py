"""What is settled on validation data before a measurement: baselines' parameters and the SNRs."""

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from unfolded.detectors.base import Detector, LabelledDetector
from unfolded.evaluation import probe
from unfolded.evaluation.monte_carlo import Grid, Row
from unfolded.evaluation.statistics import bracket, crossing
from unfolded.evaluation.summary import Target, by, resolves
from unfolded.link.simulation import Batch, Link
from unfolded.link.streams import Stream
from unfolded.progress import progress_bar

PLANNING_SYMBOLS = (2**11, 2**15)
TUNING_VECTORS = 2**10
STEP_DB, FINEST_DB = 2, 0.5
FIRST_BER, LAST_BER = 0.06, 2e-5  # A curve starts and ends about here.
DETAILED_BERS = (1e-2, 5e-5)  # Between these, points are 1 dB apart if the curve is steep.
LONGEST_DB = 44
DEFAULT_TARGET = Target()


def planning_batches(link: Link, most_symbols: float) -> list[Batch]:
    """Validation data. A small measurement gets fewer, within `PLANNING_SYMBOLS`."""
    symbols = int(min(max(most_symbols, PLANNING_SYMBOLS[0]), PLANNING_SYMBOLS[1]))
    return link.batches(Stream.VALIDATION, "planning", symbols)


def tuning_batches(link: Link, most_symbols: float) -> list[Batch]:
    """Validation data for `tune`. Errors come by the vector, so large systems get more symbols."""
    fewest, most = PLANNING_SYMBOLS[0], max(PLANNING_SYMBOLS[1], TUNING_VECTORS * link.system.users)
    return link.batches(Stream.VALIDATION, "planning", int(min(max(most_symbols, fewest), most)))


def tune(detector: Detector, batches: Sequence[Batch]) -> None:
    """Set the detector's `tunable` attributes to the values that need the least SNR.

    Each round compares all candidates by their BER around the SNR at which the last round's winner
    reaches 1e-3, and keeps the better third. A tie goes to the earlier, cheaper candidate.
    """
    least = 1 / sum(batch.x.numel() for batch in batches)

    def adopt(values: Sequence[Any]) -> None:
        for name, value in zip(detector.tunable, values, strict=True):
            setattr(detector, name, value)

    def score(values: Sequence[Any], snrs: Sequence[float]) -> float:
        adopt(values)
        return sum(math.log(probe.ber(detector, batches, snr) + least) for snr in snrs)

    candidates = list(itertools.product(*detector.tunable.values()))
    snr_db = probe.reference_snr(batches)
    scores = {values: score(values, [snr_db]) for values in candidates}
    ranked = sorted(candidates, key=scores.__getitem__)
    for _ in range(2):
        adopt(ranked[0])
        snr_db = probe.first_snr(detector, batches, snr_db)
        scores = {values: score(values, [snr_db - 0.5, snr_db + 0.5]) for values in candidates}
        ranked = sorted(candidates, key=scores.__getitem__)[: math.ceil(len(candidates) / 3)]
        candidates = [values for values in candidates if values in ranked]
    adopt(ranked[0])


def tuned_for(detector: Detector, batches: Sequence[Batch], snr_db: float) -> Detector:
    """A copy of a tuned detector, with other values if they clearly make fewer errors at an SNR."""
    bits = sum(batch.bits for batch in batches)
    best, fewest = detector, bits * probe.ber(detector, batches, snr_db)
    target = fewest - 2 * math.sqrt(fewest)
    for values in itertools.product(*detector.tunable.values()) if target > 0 else ():
        other = copy.copy(detector)
        for name, value in zip(detector.tunable, values, strict=True):
            setattr(other, name, value)
        if (errors := bits * probe.ber(other, batches, snr_db)) < min(fewest, target):
            best, fewest = other, errors
    return best


def parameters(detector: Detector) -> dict[str, Any]:
    """The detector's public numeric attributes, and any others that are tuned."""
    public = {name: v for name, v in vars(detector).items() if not name.startswith("_")}
    return {
        name: value
        for name, value in public.items()
        if name in detector.tunable or (type(value) in (int, float, bool) and name != "training")
    }


def find_grid(
    entries: Mapping[str, LabelledDetector], batches: Sequence[Batch], reference_db: float
) -> Grid:
    """SNRs on a common lattice that follow each detector down its own curve."""

    def down_to(ber: float, entry: LabelledDetector, start: int, reach: int) -> int:
        def too_high(snr_db: float) -> bool:
            return _ber(entry, batches, snr_db) < ber

        return int(probe.walk(start, -STEP_DB, start - reach, too_high))

    leader = next(iter(entries.values()))
    start = down_to(FIRST_BER, leader, STEP_DB * round(reference_db / STEP_DB), 16)
    grid: dict[float, list[str]] = {}
    for name, entry in progress_bar("Tuning, and choosing SNRs", entries.items(), leave=False):
        # On hard channels, a strong detector lies far ahead of the reference.
        first = down_to(DETAILED_BERS[0], entry, start, 20)
        for snr in _follow(entry, batches, first, reference_db + LONGEST_DB):
            grid.setdefault(float(snr), []).append(name)
    return dict(sorted(grid.items()))


def closer_grid(rows: Sequence[Row], target: Target = DEFAULT_TARGET) -> Grid:
    """The SNRs, on a lattice of `FINEST_DB`, that would narrow each curve's crossing of `target`.

    A curve that starts below it gets lower SNRs: a file's test part can be the easier one. One
    that has ended above a low target while it still falls gets a higher SNR.
    """
    grid: dict[float, list[str]] = {}
    for name, curve in by(rows, "detector").items():
        snrs, rates = ([row[column] for row in curve] for column in ("snr_db", target.rate))
        i, estimate = bracket(rates, target.value), crossing(snrs, rates, target.value)
        if rates[0] < target.value:
            for steps in (1, 2):
                grid.setdefault(snrs[0] - steps * STEP_DB, []).append(name)
        elif i is None:
            if target != DEFAULT_TARGET and rates[-1] < 0.85 * max(rates[-3:]):
                grid.setdefault(snrs[-1] + STEP_DB, []).append(name)
        elif not resolves(curve[i + 1], target.value, target.rate):
            continue
        elif estimate is None:  # The second point has no errors.
            grid.setdefault((snrs[i] + snrs[i + 1]) / 2, []).append(name)
        else:
            below = FINEST_DB * math.floor(estimate / FINEST_DB)
            for snr in (below, below + FINEST_DB):
                if snrs[i] < snr < snrs[i + 1] and snrs[i + 1] - snrs[i] > FINEST_DB:
                    grid.setdefault(snr, []).append(name)
    return dict(sorted(grid.items()))


def _ber(entry: LabelledDetector, batches: Sequence[Batch], snr_db: float) -> float:
    return probe.ber(entry.at(float(snr_db)).detector, batches, snr_db)


def _follow(entry: LabelledDetector, batches: Sequence[Batch], start: int, end: float) -> list[int]:
    """Until the BER is negligible or has stopped falling."""
    snrs, bers = [start], [_ber(entry, batches, start)]
    while bers[-1] > LAST_BER and snrs[-1] < end:
        if len(bers) > 6 and bers[-1] > 0.85 * bers[-4]:
            break
        snr = snrs[-1] + STEP_DB
        ber = _ber(entry, batches, snr)
        if ber < DETAILED_BERS[0] and bers[-1] > DETAILED_BERS[1] and ber < bers[-1] / 3:
            snrs.append(snr - 1)
        snrs.append(snr)
        bers.append(ber)
    return snrs
