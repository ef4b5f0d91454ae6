"""Block error rate and throughput in a 5G slot."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

from unfolded.errors import UnfoldedError, check_choice, check_range, counted, require_sionna
from unfolded.estimation import ofdm
from unfolded.estimation.studies.receiver import EstimatingReceiver, SlotReceiver
from unfolded.estimation.tuning import MAX_ROUNDS
from unfolded.evaluation import block_errors, paired
from unfolded.evaluation.block_errors import Trial
from unfolded.evaluation.coding import Code, Detect, Message
from unfolded.evaluation.lineup import labels_of
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.plots import distinct, draw_curves, legend_entries, style_of
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.summary import by
from unfolded.evaluation.workbench import Workbench
from unfolded.figures import COLUMN, add_legend, new_figure, save_figure, set_title
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.base import Model

STEPS_DB = {"perfect": 1.0, "estimated": 2.0}  # With estimated CSI the curves are flatter.
KEPT_ENTRIES = 2**27  # Of the frames that stay in memory.


@dataclass
class SlotStudy(Study):
    """In each of so many `frames`, every user sends one message over a slot of a new drop.

    The receiver's CSI is "perfect", or "estimated" from the pilots. A detector that takes priors
    runs with each number of `passes`, which share the `decoder_iterations`. With estimated
    CSI, each detector runs with each number of `rounds`. If there are any, it also runs behind
    their baseline, the LMMSE `interpolator` for measured covariances.
    """

    sizes = {"antennas": 64, "users": 16}
    mixed_orders = True
    rate: float = 0.75
    csi: tuple[str, ...] = ("perfect", "estimated")
    subcarriers: int = 48
    subcarrier_spacing: float = 30e3
    delay_spread: float = 300e-9
    frames: int = 64
    decoder_iterations: int = 20
    passes: tuple[int, ...] = (1,)
    speed: float = 0.0
    share: tuple[int, ...] = ()
    rounds: tuple[int, ...] = (0,)
    interpolator: bool = True

    def __post_init__(self) -> None:
        require_sionna()
        check_range("study.rate", self.rate, 0.2, 0.94)
        check_range("study.subcarrier_spacing", self.subcarrier_spacing, 1e3, 1e6)
        check_range("study.delay_spread", self.delay_spread, 0, 1e-4)
        check_range("study.speed", self.speed, 0, 500)
        for name in ("subcarriers", "frames", "decoder_iterations"):
            check_range(f"study.{name}", getattr(self, name), 1, 1e4)
        for knowledge in self.csi or [None]:
            check_choice("study.csi", knowledge, STEPS_DB)
        self.passes = (self.passes,) if isinstance(self.passes, int) else self.passes
        block_errors.check_passes(self.passes, self.decoder_iterations)
        if len(self.share) not in (0, 2) or min(self.share, default=1) < 1:
            raise UnfoldedError("study.share is [symbols,subcarriers], such as [14,12], or empty.")
        self.rounds = (self.rounds,) if isinstance(self.rounds, int) else self.rounds or (0,)
        for count in self.rounds:
            check_range("study.rounds", count, 0, MAX_ROUNDS)
        if max(self.rounds) and self.share:
            raise UnfoldedError("study.share and study.rounds do not combine. Leave one out.")
        if max(self.rounds) and "estimated" not in self.csi:
            raise UnfoldedError("study.rounds need an estimate. Add estimated to study.csi.")

    def detectors(self, link: Link, model: Model) -> list[str]:
        ours = ["adaptive", "adaptive_p8"]
        if max(self.rounds):
            return ["adaptive", "mmse_pic" if max(self.passes) > 1 else "mmse"]
        if link.orders:  # Neither PS-ADMM nor Sionna's detectors take mixed orders.
            return [*ours, "mmse_pic" if max(self.passes) > 1 else "mmse", "ep", "kbest"]
        if max(self.passes) > 1:
            return [
                *dict.fromkeys([*ours, *([model.name] if model.takes_priors else [])]),
                "sionna_mmse_pic",
                "sionna_lmmse",
            ]
        models = [
            name for name in (model.name, "ps_admm") if link.system.qam < 1024 or name != "ps_admm"
        ]
        return [*dict.fromkeys([*ours, *models]), "sionna_lmmse", "sionna_ep", "kbest"]

    def check(self, bench: Workbench) -> None:
        self._slot(bench.link)
        bench.check()

    def run(self, bench: Workbench) -> Outcome:
        link, slot = bench.link, self._slot(bench.link)
        code = Code(link, slot.data_symbols, self.rate, self.decoder_iterations)
        plain = block_errors.receivers_of(bench, self.rate, self.passes)
        receivers = {name: EstimatingReceiver(**vars(plain[name])) for name in plain}
        front_end = SlotReceiver(slot, self.share)

        @lru_cache(maxsize=max(1, KEPT_ENTRIES // slot.entries))
        def frame(stream: Stream, number: int) -> tuple[Message, ofdm.Transmission]:
            message = code.encode(rng := link.rng(stream, "slot", number))
            return message, slot.send(message.symbols, rng)

        def detect(
            csi: str, receiver: EstimatingReceiver, sent: ofdm.Transmission, snr_db: float
        ) -> Detect:
            seen = slot.receive(sent, snr_db, csi == "estimated", receiver.interpolated)
            return front_end.detect(receiver, seen)

        labels: dict[str, str] = {}
        title = f"{bench.title}, {code}" + (f", {self.speed:g} km/h" if self.speed else "")
        rows, reports = [], [title]
        for csi in dict.fromkeys(self.csi):
            lineup = self._with_estimators(receivers) if csi == "estimated" else receivers
            shown = labels_of({name: receiver.entry for name, receiver in lineup.items()})
            labels |= shown
            step_db = 1.0 if max(self.rounds) else STEPS_DB[csi]
            trial = Trial(
                bench, csi, code, self.rate, self.frames, step_db, frame, partial(detect, csi)
            )
            curves = trial.curves(lineup, tune=True)
            compared, report = paired.compare(curves, shown, block_errors.TARGET_BLER)
            for row in compared:  # The throughput is per resource element, pilots included.
                throughput = row.pop("delivered_bits") / (ofdm.SYMBOLS * self.subcarriers)
                rows.append(
                    {"detector": row["detector"], "csi": csi, **row, "throughput": throughput}
                )
            reports.append(f"With {csi} CSI:\n{report}")
        _plot(rows, labels, title, bench)
        return Outcome(rows, "\n\n".join(reports))

    def _with_estimators(
        self, receivers: Mapping[str, EstimatingReceiver]
    ) -> dict[str, EstimatingReceiver]:
        """Each receiver with each number of rounds, and behind the interpolator."""
        lineup: dict[str, EstimatingReceiver] = {}
        for name, receiver in receivers.items():
            for count in dict.fromkeys(self.rounds):
                if count:
                    variant = _labelled(receiver, counted(count, "round"), rounds=count)
                    lineup[f"{name}_{count}rounds"] = variant
                else:
                    lineup[name] = receiver
            if max(self.rounds) and self.interpolator:
                variant = _labelled(receiver, "LMMSE interpolator", interpolated=True)
                lineup[f"{name}_interpolated"] = variant
        return lineup

    def _slot(self, link: Link) -> ofdm.Slot:
        return ofdm.Slot(
            link, self.subcarriers, self.subcarrier_spacing, self.delay_spread, self.speed
        )


def _labelled(receiver: EstimatingReceiver, words: str, **changes: Any) -> EstimatingReceiver:
    entry = receiver.entry
    entry = replace(
        entry, label=f"{entry.label}, {words}", parameters={**entry.parameters, **changes}
    )
    return replace(receiver, entry=entry, **changes)


def _plot(rows: list[Row], labels: Mapping[str, str], title: str, bench: Workbench) -> None:
    cases = by(rows, "csi")
    figure, panels = new_figure(len(cases), 2, (COLUMN, 2.5))
    styles = distinct({name: style_of(name, labels) for name in labels})
    for (csi, of_csi), (errors, throughput) in zip(
        cases.items(), panels.reshape(-1, 2), strict=True
    ):
        lines = draw_curves(errors, of_csi, labels, "bler", styles=styles)
        for name, curve in by(of_csi, "detector").items():
            points = [(row["snr_db"], row["throughput"]) for row in curve]
            throughput.plot(*zip(*points, strict=True), **styles[name])
        throughput.set(xlabel="SNR (dB)", ylabel="bits per resource element")
        for panel in (errors, throughput):
            set_title(panel, f"{csi} CSI")
    add_legend(panels[0], legend_entries(labels.values(), lines, panels))
    set_title(figure, title)
    save_figure(figure, bench.folder / "slot")
