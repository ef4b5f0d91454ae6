"""The loss in dB from storing a table in fixed point."""

from dataclasses import dataclass

from unfolded.detectors import probe
from unfolded.errors import UnfoldedError
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import by, format_snr, required_snr, text_table
from unfolded.evaluation.workbench import Workbench, learned_entry
from unfolded.figures import new_figure, save_figure
from unfolded.fixed_point import quantize

OFFSETS_DB = (-1.0, 0.0, 1.0, 2.5)


@dataclass
class Quantization(Study):
    """All word lengths see the same data, so a loss is more exact than either SNR."""

    bits: tuple[int, ...] = (3, 4, 5, 6, 8, 10, 12)

    def run(self, bench: Workbench) -> Outcome:
        table = bench.table()
        lengths = {"float": None} | {f"{bits} bits": bits for bits in sorted(self.bits)}
        entries = {
            name: learned_entry(table if bits is None else quantize(table, bits))
            for name, bits in lengths.items()
        }
        centre = probe.operating_snr(entries["float"].detector, bench.validation)
        rows = bench.measure(entries, bench.snr_db or [round(centre + d, 1) for d in OFFSETS_DB])
        needed = {n: required_snr(c, probe.TARGET_BER) for n, c in by(rows, "detector").items()}
        if (exact := needed["float"]["snr_db"]) is None:
            raise UnfoldedError(
                "The table does not cross BER 1e-3 at these SNRs. Give snr_db on both sides of it."
            )
        loss = {n: None if s["snr_db"] is None else s["snr_db"] - exact for n, s in needed.items()}
        for row in rows:
            row |= {"word_length": lengths[row["detector"]], "loss_db": loss[row["detector"]]}

        figure, (panel,) = new_figure()
        shown = {bits: loss[n] for n, bits in lengths.items() if bits and loss[n] is not None}
        panel.plot(list(shown), list(shown.values()), "o-")
        panel.set(xlabel="word length (bits)", ylabel="loss at BER $10^{-3}$ (dB)")
        panel.set_title(f"{bench.title}, {table.layers} layers", fontsize=10)
        save_figure(figure, bench.folder / "quantization")
        lines = [
            [name, format_snr(snr), "" if loss[name] is None else f"{loss[name]:+.3f}"]
            for name, snr in needed.items()
        ]
        return Outcome(rows, text_table([["table", "SNR at BER 1e-3", "loss in dB"], *lines]))
