"""From rows of results to the SNR that each detector needs."""

import textwrap
from collections.abc import Mapping, Sequence

from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.probe import TARGET_BER
from unfolded.evaluation.statistics import crossing
from unfolded.progress import WIDTH

GAP = "  "


def by(rows: Sequence[Row], column: str) -> dict[str, list[Row]]:
    """The rows grouped by a column, in order of first appearance."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def required_snr(curve: Sequence[Row], target: float, rate: str = "ber") -> Row:
    """Where one detector's curve and the two edges of its confidence band cross `target`.

    The interval also allows for the error of interpolating between the points.
    """
    snrs = [row["snr_db"] for row in curve]
    return {
        f"snr_db{edge}": crossing(snrs, [row[rate + edge] for row in curve], target, side)
        for edge, side in (("", 0), ("_low", -1), ("_high", 1))
    }


def format_snr(snr: Row, digits: int = 2) -> str:
    """Such as "14.02 (13.96 to 14.09)"."""
    if snr["snr_db"] is None:
        return "not reached"
    value, low, high = ("?" if v is None else f"{v:.{digits}f}" for v in snr.values())
    return f"{value} ({low} to {high})"


def legend(labels: Mapping[str, str]) -> str:
    """What each name in a report stands for."""
    width = max(map(len, labels))
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent=" " * min(width, WIDTH // 2) + GAP)
    return "\n".join(wrapper.fill(f"{name:{width}}{GAP}{label}") for name, label in labels.items())


def report(
    rows: Sequence[Row], labels: Mapping[str, str], target: float = TARGET_BER, rate: str = "ber"
) -> str:
    """A text table of required SNRs, with the gain of the first detector over each other one."""
    curves = by(rows, "detector")
    needed = {name: required_snr(curve, target, rate) for name, curve in curves.items()}
    leader, first = next((name, snr["snr_db"]) for name, snr in needed.items())
    heading = f"SNR in dB at {rate.upper()} {target:.0e} (95%)".replace("e-0", "e-")
    lines = [["detector", heading, f"gain of {leader}"]]
    for name, snr in needed.items():
        known = name != leader and None not in (first, snr["snr_db"])
        gain = f"{snr['snr_db'] - first:+.2f} dB" if known else ""
        below = snr["snr_db"] is None and curves[name][0][rate] <= target
        text = f"below {curves[name][0]['snr_db']:g}" if below else format_snr(snr)
        lines.append([name, text, gain])
    return f"{legend(labels)}\n\n{text_table(lines)}"


def text_table(lines: Sequence[Sequence[str]]) -> str:
    """Aligned columns. Those beyond the terminal's width go on below, beside the first again."""
    first, *others = ([cell[: WIDTH // 2 + 10] for cell in c] for c in zip(*lines, strict=True))
    blocks, used = [[first]], 0
    for column in others:
        width = len(GAP) + max(map(len, column))
        if used and max(map(len, first)) + used + width > WIDTH:
            blocks, used = [*blocks, [first]], 0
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
