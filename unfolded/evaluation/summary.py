"""From rows of results to the SNR that each detector needs."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from numpy import format_float_scientific

from unfolded.errors import UnfoldedError, check_range
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.probe import TARGET_BER
from unfolded.evaluation.statistics import bracket, crossing
from unfolded.progress import WIDTH

GAP = "  "
WIDEST_GAP_DB = 5.0  # Between points that are further apart, a curve may bend too much.
CLOSE_DB = 5.0  # A detector that needs more than this beyond the first is no close rival.
FEWEST_EXPECTED = 10  # Errors.
GAIN = ("gain_db", "gain_db_low", "gain_db_high")  # Of the first detector, with its interval.
GAIN_AT = "gain_at"  # The column that names the target of that gain.
GAP_HINT = (
    f"An exact figure needs two points with errors, at most {WIDEST_GAP_DB:g} dB apart.\n"
    "Add SNRs in between, leave snr_db out, or raise budget.max_bits."
)


class Target(NamedTuple):
    """The error rate at which detectors are compared."""

    rate: str = "ber"
    value: float = TARGET_BER

    @staticmethod
    def of(ber: float | None, ser: float | None) -> "Target":
        """From the keys `target_ber` and `target_ser`."""
        if ber is not None and ser is not None:
            raise UnfoldedError("target_ber and target_ser are both set. Give one of them.")
        target = Target("ser", ser) if ser is not None else Target("ber", ber or TARGET_BER)
        check_range(f"target_{target.rate}", target.value if ber is None else ber, 1e-9, 0.4)
        return target

    @staticmethod
    def recorded(row: Row) -> "Target | None":
        """The one that a row of results names, if it names one."""
        ber, ser = row.get("target_ber"), row.get("target_ser")
        return None if ber is None and ser is None else Target.of(ber, ser)

    def __str__(self) -> str:
        return f"{self.rate.upper()} {format_float_scientific(self.value, trim='-', exp_digits=1)}"


def by(rows: Sequence[Row], column: str) -> dict[str, list[Row]]:
    """The rows grouped by a column, in order of first appearance."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def required_snr(curve: Sequence[Row], target: float, rate: str = "ber") -> Row:
    """Where one detector's curve and the two edges of its confidence band cross `target`.

    The interval also allows for the error of interpolating between the points. Nothing is
    interpolated towards a point without errors, so there `snr_db` is None.
    """
    snrs = [row["snr_db"] for row in curve]
    return {
        f"snr_db{edge}": crossing(snrs, [row[rate + edge] for row in curve], target, side)
        for edge, side in (("", 0), ("_low", -1), ("_high", 1))
    }


def resolves(row: Row, target: float, rate: str) -> bool:
    """A point without errors lies below the target only if that rate would have shown some."""
    trials = row.get("bits") or math.inf
    if rate == "ser":  # Earlier releases did not record the symbols.
        order = max(map(int, str(row.get("qam") or 4).split("/")))
        trials = row.get("symbols") or trials / math.log2(order)
    return bool(row[rate]) or trials * target >= FEWEST_EXPECTED


class Needed(NamedTuple):
    """The SNR that a detector needs. If its `value` is not known, `low` and `high` bound it."""

    value: float | None
    low: float
    high: float

    @staticmethod
    def of(curve: Sequence[Row], target: float, rate: str = "ber") -> "Needed":
        if not (curve := [row for row in curve if resolves(row, target, rate)]):
            return Needed(None, -math.inf, math.inf)
        snrs, rates = ([row[column] for row in curve] for column in ("snr_db", rate))
        if (i := bracket(rates, target)) is None:
            below = rates[0] <= target
            return Needed(None, -math.inf, snrs[0]) if below else Needed(None, snrs[-1], math.inf)
        value, low, high = required_snr(curve, target, rate).values()
        if value is None or snrs[i + 1] - snrs[i] > WIDEST_GAP_DB:
            return Needed(None, snrs[i], snrs[i + 1])
        return Needed(value, -math.inf if low is None else low, math.inf if high is None else high)

    @property
    def lies_in_a_gap(self) -> bool:
        return self.value is None and math.isfinite(self.high - self.low)

    def __str__(self) -> str:
        if self.value is not None:
            return f"{self.value:.2f} ({_limit(self.low)} to {_limit(self.high)})"
        if self.lies_in_a_gap:
            return f"between {self.low:g} and {self.high:g}"
        if self.low > -math.inf:
            return f"not reached by {self.low:g}"
        return f"below {self.high:g}" if self.high < math.inf else "too few bits to tell"

    def gain_over(self, other: "Needed") -> str:
        """In dB. If either SNR is only bounded, so is the gain, where even its sign is known."""
        if self.value is not None and other.value is not None:
            return f"{other.value - self.value:+.2f} dB"
        if other.low > self.high:
            return f"at least {math.floor(10 * (other.low - self.high)) / 10:+.1f} dB"
        if other.high < self.low:
            return f"at most {math.ceil(10 * (other.high - self.low)) / 10:+.1f} dB"
        return "not known"


def snr_limits(rows: Sequence[Row], target: Target) -> tuple[float, float] | None:
    """An SNR axis for the first detector and its close rivals. Other curves may run off it."""
    curves = list(by(rows, "detector").values())
    needed = [required_snr(curve, target.value, target.rate)["snr_db"] for curve in curves]
    if needed[0] is None:
        return None
    close = [
        row["snr_db"]
        for curve, snr_db in zip(curves, needed, strict=True)
        if snr_db is not None and snr_db < needed[0] + CLOSE_DB
        for row in curve
        if row[target.rate] and row["snr_db"] < snr_db + 2 * CLOSE_DB
    ]
    return min(close) - 0.5, max(close) + 0.5


def _limit(snr_db: float) -> str:
    return f"{snr_db:.2f}" if math.isfinite(snr_db) else "?"


def has_gain(row: Row, target: Target) -> bool:
    """Whether a row has the first detector's gain over its own, at this target."""
    return row.get(GAIN[0]) is not None and row.get(GAIN_AT) == str(target)


def gain_text(row: Row, digits: int = 2) -> str:
    """A row's gain with its interval, such as "+0.52 dB (+0.47 to +0.57)"."""
    texts = ("?" if row[column] is None else f"{row[column]:+.{digits}f}" for column in GAIN)
    return "{} dB ({} to {})".format(*texts)


def legend(labels: Mapping[str, str]) -> str:
    """What each name in a report stands for."""
    width = max(map(len, labels))
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent=" " * min(width, WIDTH // 2) + GAP)
    return "\n".join(wrapper.fill(f"{name:{width}}{GAP}{label}") for name, label in labels.items())


def report(
    rows: Sequence[Row], labels: Mapping[str, str], target: float = TARGET_BER, rate: str = "ber"
) -> str:
    """A text table of required SNRs, with the gain of the first detector over each other one."""
    curves, goal = by(rows, "detector"), Target(rate, target)
    needed = {name: Needed.of(curve, target, rate) for name, curve in curves.items()}
    leader, first = next(iter(needed.items()))
    paired = {name: gain_text(c[0]) for name, c in curves.items() if has_gain(c[0], goal)}
    gain = f"gain of {leader}" + " (paired 95%)" * bool(paired)
    lines = [["detector", f"SNR in dB at {goal} (95%)", gain]]
    lines += [
        [name, str(snr), "" if name == leader else paired.get(name) or first.gain_over(snr)]
        for name, snr in needed.items()
    ]
    hint = f"\n\n{GAP_HINT}" if any(snr.lies_in_a_gap for snr in needed.values()) else ""
    return f"{legend(labels)}\n\n{text_table(lines)}{hint}"


def text_table(lines: Sequence[Sequence[str]], keys: int = 1) -> str:
    """Aligned columns. Those beyond the terminal's width go on below, beside the first `keys`."""
    columns = [[cell[: WIDTH // 2 + 10] for cell in column] for column in zip(*lines, strict=True)]
    first = columns[:keys]
    blocks, used = [list(first)], 0
    room = WIDTH + len(GAP) - sum(len(GAP) + max(map(len, column)) for column in first)
    for column in columns[keys:]:
        width = len(GAP) + max(map(len, column))
        if used and used + width > room:
            blocks, used = [*blocks, list(first)], 0
        blocks[-1].append(column)
        used += width
    return "\n\n".join(map(_aligned, blocks))


def _aligned(columns: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in columns]
    lines = zip(*columns, strict=True)
    return "\n".join(GAP.join(map(str.ljust, line, widths)).rstrip() for line in lines)


def ber_table(rows: Sequence[Row]) -> str:
    """The BER by SNR and detector, with the mutual information per bit where there is any."""
    names = list(by(rows, "detector"))
    lines = [["SNR", *names]]
    for snr, point in sorted(by(rows, "snr_db").items()):
        cells = {row["detector"]: _cell(row) for row in point}
        lines.append([f"{snr:.4g}", *(cells.get(name, "") for name in names)])
    return "BER [mutual information per bit]\n" + text_table(lines)


def format_ber(row: Row) -> str:
    return f"{row['ber']:.2e}" if row["ber"] else f"no errors in {row['bits']:,} bits"


def _cell(row: Row) -> str:
    information = row["mutual_information"]
    return format_ber(row) + ("" if information is None else f" [{information:.3f}]")
