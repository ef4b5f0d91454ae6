"""Differences in required SNR between detectors that saw the same frames."""

from collections.abc import Mapping, Sequence

import numpy as np

from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.statistics import TAIL, bracket, crossing
from unfolded.evaluation.summary import GAIN_AT, Target, by, legend, text_table

RESAMPLES = 1000
EDGES = ("low", "high")

Interval = tuple[float, float, float]  # A value, and the ends of its 95% interval.


def resampled_snrs(curve: Sequence[Row], target: float) -> np.ndarray:
    """The SNR at which the block error rate falls to `target`: first as measured, and then with
    the frames drawn again at random, in the same way for any curve.

    The measured one is NaN if it lies before a point without errors, which is only a bound. A point
    that loses its errors in a draw keeps half of one. A crossing beyond all points is infinite.
    """
    errors = np.array([row["frame_errors"] for row in curve])
    frames, snrs = errors.shape[1], [row["snr_db"] for row in curve]
    draws = np.random.default_rng(0).multinomial(frames, np.full(frames, 1 / frames), RESAMPLES)
    counts = np.vstack([np.ones(frames), draws]) @ errors.T
    rates = np.maximum(counts, 0.5) / curve[0]["blocks"]
    found = [crossing(snrs, own, target) for own in rates]
    beyond = np.where(rates[:, 0] > target, np.inf, -np.inf)
    needed = np.array([far if snr is None else snr for snr, far in zip(found, beyond, strict=True)])
    return np.full_like(needed, np.nan) if gap(curve, target) else needed


def gap(curve: Sequence[Row], target: float) -> tuple[float, float] | None:
    """The SNRs around the crossing, if the second has no errors."""
    i = bracket([row["bler"] for row in curve], target)
    if i is None or curve[i + 1]["bler"]:
        return None
    return curve[i]["snr_db"], curve[i + 1]["snr_db"]


def interval(values: np.ndarray) -> Interval:
    """The measured value, and the bootstrap's 95% interval. An unknown value widens both ends."""
    low = np.quantile(np.where(np.isnan(values[1:]), -np.inf, values[1:]), TAIL, method="lower")
    high = np.quantile(
        np.where(np.isnan(values[1:]), np.inf, values[1:]), 1 - TAIL, method="higher"
    )
    return float(values[0]), float(low), float(high)


def widened(found: Interval, curve: Sequence[Row], target: float) -> Interval:
    """Out to where the curve's confidence band crosses `target`, or else to the curve's end.

    The bootstrap draws only frames that were seen, so its interval lacks the rare bad ones. They
    matter less to a gain, since they hit both detectors.
    """
    value, low, high = found
    if not np.isfinite(value) or "bler_low" not in curve[0]:
        return found
    snrs = [row["snr_db"] for row in curve]
    left, right = (crossing(snrs, [row[f"bler_{e}"] for row in curve], target) for e in EDGES)
    left, right = snrs[0] if left is None else left, snrs[-1] if right is None else right
    return value, min(low, left), max(high, right)


def printed(value: float, low: float, high: float, sign: str = "") -> str:
    """With a second decimal only where the interval is narrow enough to bear it."""
    if not np.isfinite(value):
        return "not reached"
    digits = 2 if high - low < 0.3 else 1
    texts = [f"{x:{sign}.{digits}f}" if np.isfinite(x) else "?" for x in (value, low, high)]
    return "{} ({} to {})".format(*texts)


def compare(rows: list[Row], labels: Mapping[str, str], target: float) -> tuple[list[Row], str]:
    """The rows with each detector's required SNR and the first one's gain over it, and a report."""
    curves = by(rows, "detector")
    needed = {name: resampled_snrs(curve, target) for name, curve in curves.items()}
    leader, results = next(iter(curves)), []
    lines = [["detector", f"SNR in dB at BLER {target:g} (95%)", f"gain of {leader} (paired 95%)"]]
    for name, curve in curves.items():
        with np.errstate(invalid="ignore"):
            snr = widened(interval(needed[name]), curve, target)
            gain = interval(needed[name] - needed[leader])
        shown = "" if name == leader or not np.isfinite(gain[0]) else printed(*gain, "+")
        below = f"below {curve[0]['snr_db']:g}" if snr[0] == -np.inf else ""
        between = "between {:g} and {:g}".format(*ends) if (ends := gap(curve, target)) else ""
        lines.append([name, below or between or printed(*snr), shown])
        columns: Row = {
            f"{kind}_db{edge}": round(value, 3) if np.isfinite(value) else None
            for kind, values in (("required", snr), ("gain", gain))
            for edge, value in zip(("", "_low", "_high"), values, strict=True)
        }
        columns[GAIN_AT] = str(Target("bler", target))
        results += [
            {k: v for k, v in row.items() if k != "frame_errors"} | columns for row in curve
        ]
    return results, f"{legend(labels)}\n\n{text_table(lines)}"
