"""A table beside MMSE on random awkward systems."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unfolded.detectors.base import Detector
from unfolded.detectors.linear import MMSE
from unfolded.errors import UnfoldedError, check_range
from unfolded.evaluation import probe
from unfolded.evaluation.conditions import with_conditions
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import distinct, style_of
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import by, text_table
from unfolded.evaluation.workbench import Workbench
from unfolded.figures import add_legend, new_panels, save_figure, set_title
from unfolded.link.awkward import awkward_link, describe, impaired_link
from unfolded.link.impairments import Impairments
from unfolded.link.information import cross_entropy
from unfolded.link.simulation import Batch, Link
from unfolded.link.streams import Stream
from unfolded.models.base import Model
from unfolded.progress import progress_bar

MMSE_BERS = (0.3, 0.15, 0.05, 0.01, 0.001)  # Each system is measured where MMSE has these.
# An impaired one is measured where it would have these if it were ideal, and so far above the last.
IMPAIRED_BERS, IMPAIRED_ABOVE_DB = (0.15, 0.01, 0.001), (6.0, 15.0)
IMPAIRED_LLR_LIMIT = 20.0  # There, MMSE too is sure and wrong, as no decoder would let it be.
INFORMATION_MARGIN, ERROR_MARGIN = 0.02, 1.05
STANDARD_ERRORS = 3.0  # Many points are compared, so two would often be passed by chance.
SHOWN = 10


@dataclass
class Stress(Study):
    """So many ideal `systems`, and so many `impaired` ones, each on so many `symbols` at five SNRs.

    A table that serves one system alone, as PS-ADMM's do, gets that system on awkward channels.
    """

    default_model, uses_channel = "adaptive", False
    systems: int = 100
    symbols: int = 2**15
    impaired: int = 60

    def __post_init__(self) -> None:
        check_range("study.systems", self.systems, 0 if self.impaired else 1, 1e5)
        check_range("study.impaired", self.impaired, 0, 1e5)
        check_range("study.symbols", self.symbols, 2**8, 2**22)

    def detectors(self, link: Link, model: Model) -> list[str]:
        return list(model.stress_detectors)

    def check(self, bench: Workbench) -> None:
        if bench.snr_db:
            raise UnfoldedError("study=stress finds each system's SNRs itself. Leave snr_db out.")
        if bench.link.impairments:
            raise UnfoldedError("study=stress draws its own impairments. Use study=ber for yours.")
        bench.check()

    def run(self, bench: Workbench) -> Outcome:
        system, rows = None if bench.model.mixed_orders else bench.link.system, []
        cases = [("stress", awkward_link, number) for number in range(self.systems)]
        cases += [("impaired", impaired_link, number) for number in range(self.impaired)]
        for kind, draw, number in progress_bar("Systems", cases):
            link = draw(bench.link.seed, Stream.TEST, number, system)
            link, progress = replace(link, device=bench.link.device), f"{kind}-{number}"
            system_bench = replace(bench, link=link, progress=bench.progress / progress)
            found = bench.journal.remember(progress, partial(self._measure, system_bench))
            facts = {"impaired": kind == "impaired", "number": number}
            rows += [with_conditions(row | facts, link) for row in found]
        rows.sort(key=_badness, reverse=True)
        _plot(rows, bench)
        return Outcome(rows, _report(rows))

    def _measure(self, bench: Workbench) -> list[Row]:
        link, rows = bench.link, []
        entries = bench.entries()
        channels = min(max(2**18 // link.system.users**2, 32), 1024)
        batches = link.batches(Stream.TEST, "stress", self.symbols, channels)
        bits = sum(batch.bits for batch in batches)
        exact = [batch.in_double() for batch in batches]
        for snr_db in self._snrs(bench, channels // 4):
            reference = _counts(MMSE(link.order), exact, snr_db)
            for name, entry in entries.items():
                about = {"detector": name, "system": describe(link), "snr_db": snr_db}
                counts = _counts(entry.at(snr_db).detector, batches, snr_db)
                rows.append(about | _compare(counts, reference, bits, bool(link.impairments)))
        return rows

    def _snrs(self, bench: Workbench, channels: int) -> list[float]:
        link, ideal = bench.link, replace(bench.link, impairments=Impairments())
        mmse, _ = bench.lineup.baselines["mmse_pic"](link.order)  # The kernel's, which is fast.
        probes = ideal.batches(Stream.VALIDATION, "stress", self.symbols // 4, channels)
        bers = IMPAIRED_BERS if link.impairments else MMSE_BERS
        snrs = [probe.operating_snr(mmse, probes, ber) for ber in bers]
        if link.impairments:
            snrs += [min(snrs[-1] + above, probe.SNR_LIMITS[1]) for above in IMPAIRED_ABOVE_DB]
        return sorted({round(snr, 1) for snr in snrs})


@torch.no_grad()
def _counts(detector: Detector, batches: list[Batch], snr_db: float) -> Tensor:
    """The bit errors and the LLRs' cross-entropy in bits on each channel: [2, C]."""
    qam, columns = detector.qam, []
    for batch in batches:
        seen = batch.observe(snr_db)
        errors = qam.bit_errors(detector.estimate(seen), batch.x).sum((1, 2)).double()
        entropy = torch.full_like(errors, math.nan)
        if (llr := detector.soft(seen)) is not None:
            if batch.link.impairments:
                llr = llr.clamp(-IMPAIRED_LLR_LIMIT, IMPAIRED_LLR_LIMIT)
            nats = cross_entropy(llr, batch.x, qam)
            entropy = nats.double().sum((1, 2, 3)) / math.log(2)
        columns.append(torch.stack([errors, entropy]))
    return torch.cat(columns, 1)


def _compare(counts: Tensor, mmse: Tensor, bits: int, impaired: bool) -> Row:
    """Both saw the same data, so the sampling error is that of their difference by channel."""
    (errors, entropy), (mmse_errors, mmse_entropy) = counts.sum(1).tolist(), mmse.sum(1).tolist()
    excess = counts[0] - ERROR_MARGIN * mmse[0]
    margin = STANDARD_ERRORS * math.sqrt((excess - excess.mean()).square().sum() + 1)
    gain = None if math.isnan(entropy) else (mmse_entropy - entropy) / bits
    more_errors = float(excess.sum()) > margin and (gain is None or not impaired)
    return {
        "bits": bits,
        "bit_errors": int(errors),
        "mmse_bit_errors": int(mmse_errors),
        "mutual_information": None if gain is None else 1 - entropy / bits,
        "mmse_mutual_information": 1 - mmse_entropy / bits,
        "information_gain": gain,
        "loses": more_errors or (gain or 0) < -INFORMATION_MARGIN,
    }


def _badness(row: Mapping) -> tuple[bool, float]:
    """In units of the margins. A few errors more or less count little."""
    excess = (row["bit_errors"] - row["mmse_bit_errors"]) / (row["mmse_bit_errors"] + 1000)
    lost = -(row["information_gain"] or 0)
    return row["loses"], max(lost / INFORMATION_MARGIN, excess / (ERROR_MARGIN - 1))


def _report(rows: list[Row]) -> str:
    lines = ["The worst points beside MMSE, by their loss in information or in bit errors:"]
    for row in rows[:SHOWN]:
        gain = row["information_gain"]
        information = "" if gain is None else f", information gain {gain:+.3f}"
        lines += [
            f"  {row['system']}",
            f"    {row['detector']} at {row['snr_db']:g} dB: {row['bit_errors']} bit errors "
            f"against {row['mmse_bit_errors']}{information}{', LOSES' if row['loses'] else ''}",
        ]
    summary = [["detector", "systems", "on which it loses", "least gain in information"]]
    named = [
        row | {"detector": f"{row['detector']}, impaired"} if row["impaired"] else row
        for row in rows
    ]
    for name, measured in sorted(by(named, "detector").items()):
        lost = {row["number"] for row in measured if row["loses"]}
        gains = [row["information_gain"] for row in measured if row["information_gain"] is not None]
        least = f"{min(gains):+.3f}" if gains else ""
        summary.append([name, str(len(by(measured, "number"))), str(len(lost)), least])
    rule = (
        f"To lose is to have {INFORMATION_MARGIN} less mutual information per bit than MMSE, or\n"
        f"{ERROR_MARGIN} times its bit errors beyond sampling error. On impaired systems only the\n"
        f"information counts, with all LLRs limited to {IMPAIRED_LLR_LIMIT:g}."
    )
    return "\n".join([*lines, "", text_table(summary), "", rule])


def _plot(rows: list[Row], bench: Workbench) -> None:
    figure, (information, errors) = new_panels(2)
    curves, keys = dict(sorted(by(rows, "detector").items())), {}
    styles = distinct({name: style_of(name) for name in curves})
    for name, measured in curves.items():
        style = styles[name] | {"linestyle": "none", "markersize": 2.5, "alpha": 0.6}
        soft = [row for row in measured if row["information_gain"] is not None]
        columns = ("mmse_mutual_information", "information_gain")
        information.plot(*([row[column] for row in soft] for column in columns), **style)
        counted = [row for row in measured if row["mmse_bit_errors"] >= 100]
        bers = [row["mmse_bit_errors"] / row["bits"] for row in counted]
        ratios = [max(row["bit_errors"] / row["mmse_bit_errors"], 0.01) for row in counted]
        (keys[name],) = errors.plot(bers, ratios, **style)
    information.axhline(-INFORMATION_MARGIN, color="black", linestyle=":", linewidth=0.8)
    errors.axhline(ERROR_MARGIN, color="black", linestyle=":", linewidth=0.8)
    lowest = min(row["information_gain"] or 0 for row in rows)
    information.set(xlim=(0, 1.02), ylim=(min(1.1 * lowest, -2 * INFORMATION_MARGIN), 0.4))
    information.set(xlabel="MMSE's mutual information per bit", ylabel="gain over MMSE")
    errors.set(xlabel="MMSE's BER", ylabel="bit errors over MMSE's\n(at least 0.01)")
    errors.set(xscale="log", yscale="log")
    add_legend(errors, keys)
    systems = {(row["impaired"], row["number"]) for row in rows}
    set_title(information, f"{len(systems)} awkward systems; dotted: the margins")
    save_figure(figure, bench.folder / "stress")
