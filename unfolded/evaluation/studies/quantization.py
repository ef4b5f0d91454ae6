"""The loss in dB from fixed point: in the table, and in the signals of a bit-true model."""

from collections.abc import Mapping
from dataclasses import dataclass

from unfolded.detectors.base import Entry
from unfolded.errors import UnfoldedError
from unfolded.evaluation import probe
from unfolded.evaluation.monte_carlo import Row, draw_test_batch
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import Needed, Target, by, text_table
from unfolded.evaluation.workbench import Workbench
from unfolded.figures import literal, new_figure, save_figure
from unfolded.tables.fixed_point import quantize

OFFSETS_DB = (-1.0, 0.0, 1.0, 2.5)
SATURATION_BATCHES = 8
SIGNAL_BITS = (7, 8, 9, 10, 12, 16)


@dataclass
class Quantization(Study):
    """All word lengths see the same data, so a loss is more exact than either SNR.

    `bits` are those of the table. `signal_bits` are those of the signals, for a model that has a
    bit-true form.
    """

    mixed_orders = True
    bits: tuple[int, ...] = (3, 4, 5, 6, 8, 10, 12)
    signal_bits: tuple[int, ...] = SIGNAL_BITS

    def check(self, bench: Workbench) -> None:
        if len(bench.given) > 1 or bench.lineup.has_several_options:
            raise UnfoldedError(
                "study=quantization measures one table, with one value of branches and of paths. "
                "Give one, or sweep over them with -m."
            )
        model = bench.lineup.model_for(bench.table())
        if not model.has_bit_true_form and tuple(self.signal_bits) not in ((), SIGNAL_BITS):
            raise UnfoldedError(
                f"model={model.name} has no bit-true form for study.signal_bits to apply to. Leave "
                "that key out, or use model=adaptive."
            )
        bench.check()

    def run(self, bench: Workbench) -> Outcome:
        table, target = bench.table(), bench.target
        entries = {"float": bench.learned(table)}
        facts: dict[str, tuple[str | None, int | None]] = {"float": (None, None)}
        for bits in sorted(self.bits):
            entries[f"{bits} bits"] = bench.learned(quantize(table, bits))
            facts[f"{bits} bits"] = "table", bits
        for bits in (
            sorted(self.signal_bits) if bench.lineup.model_for(table).has_bit_true_form else ()
        ):
            entries[f"{bits}-bit signals"] = bench.learned(table, word_length=bits)
            facts[f"{bits}-bit signals"] = "signals", bits
        centre = probe.operating_snr(entries["float"].detector, bench.validation)
        saturations = _saturations(bench, entries, centre)
        # The probe knows only the default target. For another, each curve is followed down to it.
        around = [round(centre + offset, 1) for offset in OFFSETS_DB] if target == Target() else []
        rows = bench.measure(entries, bench.snr_db or around)
        curves = by(rows, "detector")
        needed = {name: Needed.of(c, target.value, target.rate) for name, c in curves.items()}
        if (exact := needed["float"].value) is None:
            raise UnfoldedError(
                f"The table does not cross {target} between two close SNRs that both have errors. "
                "Give such snr_db, or leave that key out."
            )
        loss = {n: None if s.value is None else s.value - exact for n, s in needed.items()}
        for row in rows:
            name = row["detector"]
            row |= {
                "quantized": facts[name][0],
                "word_length": facts[name][1],
                "loss_db": loss[name],
                f"target_{target.rate}": target.value,
            }
            row |= {f"saturated_{signal}": v for signal, v in saturations.get(name, {}).items()}
        _plot(rows, f"{bench.title}, {table.layers} layers", bench)

        lines = [
            [name, str(snr), "" if loss[name] is None else f"{loss[name]:+.3f}"]
            for name, snr in needed.items()
        ]
        report = text_table([["quantised", f"SNR at {target}", "loss in dB"], *lines])
        if saturations:
            columns = [
                [name.split()[0], *(f"{v:.1e}" if v else "0" for v in own.values())]
                for name, own in saturations.items()
            ]
            signals = ["signal", *next(iter(saturations.values()))]
            report += f"\n\nThe share of values that saturate at {centre:g} dB:\n"
            report += text_table(list(zip(signals, *columns, strict=True)))
        return Outcome(rows, report)


def _saturations(bench: Workbench, entries: Mapping[str, Entry], snr_db: float) -> dict[str, Row]:
    counted = {n: e.detector for n, e in entries.items() if hasattr(e.detector, "saturations")}
    for number in range(SATURATION_BATCHES if counted else 0):
        seen = draw_test_batch(bench.link, bench.budget, number)[0].observe(snr_db)
        for detector in counted.values():
            detector.soft(seen)
    return {name: detector.saturations() for name, detector in counted.items()}  # type: ignore[operator]


def _plot(rows: list[Row], title: str, bench: Workbench) -> None:
    figure, (panel,) = new_figure()
    known = [row for row in rows if row["quantized"] and row["loss_db"] is not None]
    for kind, own in by(known, "quantized").items():
        losses = {row["word_length"]: row["loss_db"] for row in own}
        panel.plot(list(losses), list(losses.values()), "o-", label=kind)
    panel.set(xlabel="word length (bits)", ylabel=f"loss at {bench.target} (dB)")
    panel.set_title(literal(title, 46), fontsize=10)
    if known:
        panel.legend(fontsize=8)
    save_figure(figure, bench.folder / "quantization")
