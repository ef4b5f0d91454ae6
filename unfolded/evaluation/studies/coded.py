"""Block error rate behind Sionna's 5G LDPC code."""

from dataclasses import dataclass, replace

from torch import Tensor

from unfolded.errors import check_range, require_sionna
from unfolded.evaluation import block_errors, paired
from unfolded.evaluation.block_errors import Receiver, Trial
from unfolded.evaluation.coding import Code, Detect, Message
from unfolded.evaluation.lineup import labels_of
from unfolded.evaluation.plots import plot_curves
from unfolded.evaluation.studies import Outcome, Study
from unfolded.evaluation.workbench import Workbench
from unfolded.link.simulation import Batch, Link
from unfolded.link.streams import Stream
from unfolded.models.base import Model
from unfolded.models.ps_admm.model import is_paper_model

STEP_DB = 0.5


@dataclass
class Coded(Study):
    """In a frame, each user sends one codeword over `channels` matrices of `vectors` symbols each.

    Without a given or shipped table, one is trained. A detector that takes priors runs with each
    number of `passes`, which share the `decoder_iterations`.
    """

    sizes = {"antennas": 64, "users": 32}
    rate: float = 0.75
    channels: int = 16
    vectors: int = 12
    frames: int = 24
    decoder_iterations: int = 20
    passes: tuple[int, ...] = (1,)

    def __post_init__(self) -> None:
        require_sionna()
        check_range("study.rate", self.rate, 0.2, 0.94)
        for name in ("channels", "vectors", "frames", "decoder_iterations"):
            check_range(f"study.{name}", getattr(self, name), 1, 1e6)
        self.passes = (self.passes,) if isinstance(self.passes, int) else self.passes
        block_errors.check_passes(self.passes, self.decoder_iterations)

    def detectors(self, link: Link, model: Model) -> list[str]:
        if max(self.passes) == 1:
            fixed = ["fixed_tuned_same_depth"] if is_paper_model(model) else []
            return ["learned", *fixed, "sionna_lmmse", "sionna_ep"]
        ours = ["learned"] if model.takes_priors else ["adaptive", "learned"]
        return [*ours, "sionna_mmse_pic", "sionna_lmmse", "sionna_ep"]

    def check(self, bench: Workbench) -> None:
        bench.link.impairments.check_coded()
        bench.check()

    def run(self, bench: Workbench) -> Outcome:
        link, shape = bench.link, (self.channels, self.vectors)
        code = Code(link, self.channels * self.vectors, self.rate, self.decoder_iterations)
        receivers = block_errors.receivers_of(bench, self.rate, self.passes)

        def frame(stream: Stream, number: int) -> tuple[Message, Batch]:
            message = code.encode(rng := link.rng(stream, "frame", number))
            channels = link.sample(stream, self.channels, rng)
            return message, link.send(channels, message.symbols.unflatten(0, shape), rng)

        def detect(receiver: Receiver, batch: Batch, snr_db: float) -> Detect:
            seen = batch.observe(snr_db)

            def llrs(prior: Tensor | None) -> Tensor:
                with_prior = replace(
                    seen, prior=None if prior is None else prior.unflatten(0, shape)
                )
                return block_errors.soft_output(receiver, with_prior).flatten(0, 1)

            return llrs

        trial = Trial(bench, "coded", code, self.rate, self.frames, STEP_DB, frame, detect)
        labels = labels_of({name: receiver.entry for name, receiver in receivers.items()})
        rows, report = paired.compare(
            trial.curves(receivers, tune=False), labels, block_errors.TARGET_BLER
        )
        title = f"{bench.title}, {code}"
        plot_curves(rows, labels, title, bench.folder / "coded", "bler")
        return Outcome(rows, f"{title}\n{report}")
