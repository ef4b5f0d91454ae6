"""The loss in dB from fixed point: in the table, and in the signals of a bit-true model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from unfolded.detectors.base import Detector, LabelledDetector
from unfolded.errors import UnfoldedError, check_range, warn
from unfolded.evaluation import probe
from unfolded.evaluation.aim import CodeRate
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import numbered_style
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import (
    GAIN,
    GAIN_AT,
    Needed,
    Target,
    by,
    gain_text,
    has_gain,
    text_table,
)
from unfolded.evaluation.workbench import Workbench
from unfolded.figures import LEGEND_STYLE, new_figure, save_figure, set_title
from unfolded.link.simulation import Batch
from unfolded.link.streams import Stream
from unfolded.models.integers import Arithmetic
from unfolded.models.ps_admm.fixed_point.detector import BitTruePSADMM
from unfolded.progress import progress_bar
from unfolded.tables.fixed_point import quantize

OFFSETS_DB = (-1.0, 0.0, 1.0, 2.5)
SOFT_SYMBOLS = 2**15  # For the mutual information, and for the saturations.
SIGNAL_BITS = (7, 8, 9, 10, 12, 14, 16)
DEFAULTS = (SIGNAL_BITS, (7, 8, 9, 10, 12, 16))  # Saved configs may hold the second.
FLOAT = "float"


@dataclass
class Quantization(Study):
    """All word lengths see the same data, so a loss is more exact than either SNR.

    `bits` are those of the table. `signal_bits` are those of the signals, for a model that has a
    bit-true form. The coded loss is that at the mutual information which a code of `code_rate`
    needs, for a model that gives LLRs.
    """

    mixed_orders = True
    bits: tuple[int, ...] = (3, 4, 5, 6, 8, 10, 12)
    signal_bits: tuple[int, ...] = SIGNAL_BITS
    code_rate: float = 0.75

    def __post_init__(self) -> None:
        check_range("study.code_rate", self.code_rate, 0.1, 0.95)

    def check(self, bench: Workbench) -> None:
        if len(bench.given) > 1 or bench.lineup.has_several_options:
            raise UnfoldedError(
                "study=quantization measures one table, with one value of branches and of paths. "
                "Give one, or sweep over them with -m."
            )
        model = bench.lineup.model_for(bench.table())
        if not model.has_bit_true_form and tuple(self.signal_bits) not in ((), *DEFAULTS):
            raise UnfoldedError(
                f"model={model.name} has no bit-true form for study.signal_bits to apply to. Leave "
                "that key out, or use ps_admm or adaptive."
            )
        bench.check()

    def run(self, bench: Workbench) -> Outcome:
        target, aim, entries = bench.target, CodeRate(self.code_rate), self._entries(bench)
        if any(isinstance(entry.detector, BitTruePSADMM) for entry in entries.values()):
            bench = _with_fewer_channels(bench)
        exact = entries[FLOAT].detector
        centre = probe.operating_snr(exact, bench.validation)
        # The probe knows only the default target. For another, each curve is followed down to it.
        around = [round(centre + offset, 1) for offset in OFFSETS_DB] if target == Target() else []
        rows = bench.measure(entries, bench.snr_db or around, gains=True)
        curves = by(rows, "detector")
        needed = {name: Needed.of(c, target.value, target.rate) for name, c in curves.items()}
        if needed[FLOAT].value is None:
            raise UnfoldedError(
                f"The table does not cross {target} between two close SNRs that both have errors. "
                "Give such snr_db, or leave that key out."
            )

        symbols = min(SOFT_SYMBOLS, max(int(bench.budget.max_bits) // 4, 1))
        batches = bench.link.batches(Stream.TEST, "quantization", symbols)
        snrs, coded = {"": centre}, dict.fromkeys(entries)
        if bench.lineup.model_for(bench.table()).has_soft_output:
            snrs["coded_"] = aim.operating_snr(exact, bench.validation)
            for name in progress_bar("The coded loss", entries, leave=False, delay=2):
                find = partial(_coded_snr, entries[name].detector, aim, batches, snrs["coded_"])
                coded[name] = bench.journal.remember(f"coded-{name}", find)["snr_db"]
        shares = {kind: _saturations(entries, batches, snr_db) for kind, snr_db in snrs.items()}

        columns = {
            name: {
                **_what_is_quantized(name),
                **{column.replace("gain", "loss"): curves[name][0][column] for column in GAIN},
                f"target_{target.rate}": target.value,
                "code_rate": self.code_rate,
                "coded_snr_db": coded[name],
                "coded_loss_db": _difference(coded[name], coded[FLOAT]),
            }
            | {
                f"{kind}saturated_{signal}": share
                for kind in shares
                for signal, share in shares[kind].get(name, {}).items()
            }
            for name in entries
        }
        rows = [
            {key: row[key] for key in row if key not in (*GAIN, GAIN_AT)} | columns[row["detector"]]
            for row in rows
        ]
        _plot(rows, f"{bench.title}, {bench.table().layers} layers", bench)

        losses = {n: gain_text(c[0], 3) for n, c in curves.items() if has_gain(c[0], target)}
        head = [f"SNR at {target}", "loss (paired 95%)", f"SNR for rate {aim.rate:g}", "coded loss"]
        lines = [
            [
                *(name, str(needed[name]), "" if name == FLOAT else losses.get(name, "")),
                *(_printed(coded[name], ".2f"), _printed(own["coded_loss_db"], "+.2f")),
            ]
            for name, own in columns.items()
        ]
        reports = [_saturation_report(shares[kind], snrs[kind]) for kind in snrs if shares[kind]]
        return Outcome(rows, "\n\n".join([text_table([["quantised", *head], *lines]), *reports]))

    def _entries(self, bench: Workbench) -> dict[str, LabelledDetector]:
        """Word lengths too short for the table are left out with a warning, unless all are."""
        table = bench.table()
        entries = {FLOAT: bench.learned(table)}
        entries |= {f"{n} bits": bench.learned(quantize(table, n)) for n in sorted(self.bits)}
        has_form = bench.lineup.model_for(table).has_bit_true_form
        for bits in sorted(self.signal_bits) if has_form else ():
            try:
                entries[f"{bits}-bit signals"] = bench.learned(table, word_length=bits)
            except UnfoldedError as error:
                is_longest = bits == max(self.signal_bits)
                if is_longest and tuple(self.signal_bits) not in DEFAULTS:
                    raise
                warn(f"{bits}-bit signals are left out. {error}")
        return entries


def _with_fewer_channels(bench: Workbench) -> Workbench:
    """PS-ADMM's bit-true form rounds a matrix for each ρ. That takes as long as U vectors do."""
    usual = max(bench.link.channel.vectors_per_channel, bench.link.system.users)
    vectors = bench.budget.vectors_per_channel or usual
    return replace(bench, budget=replace(bench.budget, vectors_per_channel=vectors))


def _what_is_quantized(name: str) -> Row:
    if name == FLOAT:
        return {"quantized": None, "word_length": None}
    bits, *_, last = name.replace("-", " ").split()
    return {"quantized": "table" if last == "bits" else "signals", "word_length": int(bits)}


def _coded_snr(detector: Detector, aim: CodeRate, batches: list[Batch], start_db: float) -> Row:
    """The SNR is None if the mutual information never gets there."""
    snr_db = probe.snr_near(partial(aim.loss, detector, batches), aim.target, start_db)
    return {"snr_db": snr_db if snr_db < probe.SNR_LIMITS[1] else None}


@torch.no_grad()
def _saturations(
    entries: dict[str, LabelledDetector], batches: list[Batch], snr_db: float
) -> dict[str, Row]:
    """For each bit-true detector, the share of each signal's values that saturate at this SNR."""
    detectors: dict[str, Any] = {name: entry.detector for name, entry in entries.items()}
    counted = {name: own for name, own in detectors.items() if hasattr(own, "saturations")}
    for detector in counted.values():
        if hasattr(detector, "arithmetic"):
            detector.arithmetic = Arithmetic(detector.arithmetic.formats)  # It counts from zero.
        for batch in batches:
            detector.soft(batch.observe(snr_db))
    return {name: detector.saturations() for name, detector in counted.items()}


def _saturation_report(shares: dict[str, Row], snr_db: float) -> str:
    columns = [
        [name.split()[0], *(f"{share:.1e}" if share else "0" for share in own.values())]
        for name, own in shares.items()
    ]
    signals = ["signal", *next(iter(shares.values()))]
    table = text_table(list(zip(signals, *columns, strict=True)))
    return f"The share of values that saturate at {snr_db:g} dB:\n{table}"


def _difference(snr_db: float | None, exact_db: float | None) -> float | None:
    return None if snr_db is None or exact_db is None else snr_db - exact_db


def _printed(value: float | None, format: str) -> str:
    return "" if value is None else f"{value:{format}}"


def _plot(rows: list[Row], title: str, bench: Workbench) -> None:
    figure, (panel,) = new_figure()
    quantized = by([row for row in rows if row["quantized"]], "quantized")
    curves = (("loss_db", "-", str(bench.target)), ("coded_loss_db", "--", "coded"))
    for number, (kind, own) in enumerate(quantized.items()):
        for column, line, where in curves:
            losses = {row["word_length"]: row[column] for row in own if row[column] is not None}
            if losses:
                label, style = f"{kind}, {where}", numbered_style(number) | {"linestyle": line}
                panel.plot(list(losses), list(losses.values()), label=label, **style)
    panel.set(xlabel="word length (bits)", ylabel="loss (dB)")
    set_title(panel, title)
    if panel.lines:
        panel.legend(**LEGEND_STYLE)
    save_figure(figure, bench.folder / "quantization")
