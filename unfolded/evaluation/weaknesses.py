"""Says in plain sentences where a table loses to other detectors, or has an error floor."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import torch

from unfolded.detectors.base import Detector
from unfolded.detectors.linear import MMSE
from unfolded.evaluation.error_counter import GROUPS, SINGLE_PRECISION_DB, ErrorCounter
from unfolded.link.simulation import Batch
from unfolded.progress import WIDTH

Row = dict[str, Any]

SCANNED_DB = (*range(-10, 50, 5), 50, 60, 70, 80)
USELESS_BER = 0.35  # Where MMSE has more, no code works, and the scan leaves the SNR out.
ENOUGH_ERRORS, FEWEST_CHANNELS = 30_000, 32
SOFT_BITS = 30_000  # Enough to see a loss of `INFORMATION_MARGIN`.
MARGIN = 1.05  # To lose is to have so many times the other's errors, beyond sampling error.
INFORMATION_MARGIN = 0.02  # In bits, of the LLRs' mutual information per bit.
FLOOR_SPAN_DB = 5.0  # A floor is a BER that does not halve in 10 dB, seen over at least so many.


def scan(
    detectors: Sequence[Detector], batches: Sequence[Batch]
) -> list[tuple[list[Row], list[Row]]]:
    """Each detector's curve and MMSE's, from useless SNRs to far above any training.

    At high SNRs MMSE runs in double precision, since it would otherwise have a floor of its own.
    """
    exact, mmse = [batch.in_double() for batch in batches], MMSE(batches[0].link.order)
    references = [
        _point(mmse, exact if snr_db > SINGLE_PRECISION_DB else batches, snr_db)
        for snr_db in SCANNED_DB
    ]
    useful = [row for row in references if row["ber"] < USELESS_BER] or references[-2:]
    return [([_point(own, batches, row["snr_db"]) for row in useful], useful) for own in detectors]


@torch.no_grad()
def _point(detector: Detector, batches: Sequence[Batch], snr_db: float) -> Row:
    counter = ErrorCounter()
    for batch in batches:
        groups = [(counter.channels + i) % GROUPS for i in range(len(batch.x))]
        counter.add(detector, batch.observe(snr_db), groups, soft=counter.soft_bits < SOFT_BITS)
        if sum(counter.bit_errors) >= ENOUGH_ERRORS and counter.channels >= FEWEST_CHANNELS:
            break
    return {"snr_db": snr_db, **counter.summary(None)}


def describe(
    subject: str, curve: Sequence[Row], mmse: Sequence[Row], measured: Sequence[Row] = ()
) -> str:
    """The sentences about a detector's curve. MMSE's has the same SNRs, which rise.

    `measured` is a further curve of the detector, whose many bits may show a lower floor.
    """
    pairs = list(zip(curve, mmse, strict=True))
    runs = _lost_runs(pairs)
    sentences = [_about_loss(subject, "MMSE", run) for run in runs]
    unclear = [own for own, theirs in pairs if _may_lose(own, theirs) and not _loses(own, theirs)]
    if unclear:
        sentences.append(
            f"{subject} has more errors than MMSE at {_listed(unclear)} dB, but this check is too "
            "short to tell a loss from chance."
        )
    elif not runs:
        bits = max(row["bits"] for row in curve)
        sentences = [
            f"The BER of {subject} is not measurably worse than MMSE's {_span(curve)}, in up to "
            f"{bits:,.0f} bits at each SNR."
        ]
    if poor := [pair for pair in pairs if _information_lost(*pair) > INFORMATION_MARGIN]:
        worst, theirs = max(poor, key=lambda pair: _information_lost(*pair))
        sentences.append(
            f"The LLRs of {subject} are worse than MMSE's at {_listed([p[0] for p in poor])} dB. "
            f"At {worst['snr_db']:g} dB their mutual information is "
            f"{worst['mutual_information']:.3f}, against {theirs['mutual_information']:.3f}."
        )
    if floor := _floor(curve, mmse) or (measured and _floor(measured, measured)):
        last = floor[-1]  # The points before it may still be falling.
        sentences.append(
            f"{subject} has an error floor {_span(floor)}. At {last['snr_db']:g} dB its BER is "
            f"{last['ber']:.1e} (95%: {last['ber_low']:.1e} to {last['ber_high']:.1e})."
        )
    return _paragraph(sentences)


def beside_baselines(
    subject: str, curve: Sequence[Row], baselines: Mapping[str, Sequence[Row]]
) -> str:
    """Where a detector's curve loses to each of these curves, at the SNRs that both have."""
    sentences = []
    for name, other in baselines.items():
        by_snr = {row["snr_db"]: row for row in other}
        pairs = [(row, by_snr[row["snr_db"]]) for row in curve if row["snr_db"] in by_snr]
        if runs := _lost_runs(pairs):
            sentences += [_about_loss(subject, name, run) for run in runs]
        elif curve[0].get("gain_db") == 0 and (other[0].get("gain_db_high") or 0) < 0:
            gap, target = -other[0]["gain_db"], other[0]["gain_at"]  # A paired gain is more exact.
            sentences.append(f"{subject} needs {gap:.2f} dB more than {name} for a {target}.")
        elif pairs:
            span = _span([row for row, _ in pairs])
            sentences.append(f"{subject} has no measurable loss to {name} {span}.")
        else:
            sentences.append(f"{subject} and {name} were measured at different SNRs.")
    return _paragraph(sentences)


def _paragraph(sentences: Sequence[str]) -> str:
    capitalised = (text[0].upper() + text[1:] for text in sentences)
    return "\n".join(textwrap.fill(text, WIDTH, break_on_hyphens=False) for text in capitalised)


def _lost_runs(pairs: Sequence[tuple[Row, Row]]) -> list[list[tuple[Row, Row]]]:
    return [list(run) for lost, run in groupby(pairs, lambda pair: _loses(*pair)) if lost]


def _loses(ours: Row, theirs: Row) -> bool:
    errors = theirs["ber"] * ours["bits"]
    return ours["ber_low"] * ours["bits"] > MARGIN * errors + 2 * math.sqrt(errors + 1)


def _may_lose(ours: Row, theirs: Row) -> bool:
    """Whether it has clearly more errors, and a longer measurement could find that a loss."""
    errors, expected = ours["ber"] * ours["bits"], theirs["ber"] * ours["bits"]
    noise = math.sqrt(errors)
    return errors > expected + max(noise, 4) and errors + 2 * noise > MARGIN * expected


def _information_lost(row: Row, mmse: Row) -> float:
    ours, theirs = row.get("mutual_information"), mmse.get("mutual_information")
    return 0 if ours is None or theirs is None else theirs - ours


def _listed(rows: Sequence[Row]) -> str:
    *others, last = (f"{row['snr_db']:g}" for row in rows)
    return f"{', '.join(others)} and {last}" if others else last


def _about_loss(subject: str, rival: str, run: Sequence[tuple[Row, Row]]) -> str:
    def ratio(pair: tuple[Row, Row]) -> float:
        return pair[0]["ber"] / (pair[1]["ber"] + 1 / pair[1]["bits"])

    ours, theirs = max(run, key=ratio)
    other = f"{rival} has {theirs['ber']:.2e}" if theirs["ber"] else f"{rival} made no errors"
    where = f"At {ours['snr_db']:g} dB its" if len(run) > 1 else "There its"
    return (
        f"{subject} loses to {rival} {_span([row for row, _ in run])}. {where} BER is "
        f"{ours['ber']:.2e}, and {other}."
    )


def _floor(curve: Sequence[Row], mmse: Sequence[Row]) -> Sequence[Row]:
    """The last points of the curve, if they are level. At very low SNRs every curve is."""
    last = curve[-1]
    if last["ber_low"] * last["bits"] < 2 or (mmse[-1]["ber"] > 0.1 and last["snr_db"] < 50):
        return []
    first = len(curve) - 1
    while first and curve[first - 1]["ber"] < 2 * last["ber"]:
        first -= 1
    if last["snr_db"] - curve[first]["snr_db"] >= FLOOR_SPAN_DB:
        return curve[first:]
    if first:  # The point before may be so far away that a fall by more than half says nothing.
        before = curve[first - 1]
        if before["ber"] < last["ber"] * 2 ** ((last["snr_db"] - before["snr_db"]) / 10):
            return curve[first:]
    return []


def _span(rows: Sequence[Row]) -> str:
    low, high = rows[0]["snr_db"], rows[-1]["snr_db"]
    return f"at {low:g} dB" if low == high else f"from {low:g} to {high:g} dB"
