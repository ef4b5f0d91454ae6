"""What the coded studies share: receivers, their tuning, and block error rates along a curve."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch

from unfolded.detectors.base import LabelledDetector
from unfolded.errors import UnfoldedError, check_range
from unfolded.evaluation import paired, probe
from unfolded.evaluation.aim import CodeRate
from unfolded.evaluation.coding import Code, Detect, Message
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.statistics import rate_interval
from unfolded.evaluation.workbench import Workbench
from unfolded.link.information import cross_entropy
from unfolded.link.streams import Stream
from unfolded.progress import progress_bar

TARGET_BLER = 1e-1
FIRST_BLER, LAST_BLER, MAX_POINTS = 0.3, 0.04, 30
FEWEST_POINTS, FINEST_DB = 4, 0.1
REACH_DB = 24.0  # A curve ends so far above the SNR at which the uncoded BER would suit the code.
NOISE_SCALES = (1.0, 0.7, 1.4, 2.0, 3.0, 4.5)
TUNING_FRAMES = 8
CODE_MARGIN, CODE_SLOPE = 0.06, 0.02  # In bits: a codeword fails about so far above its rate.


@dataclass(frozen=True)
class Receiver:
    """A detector, its `passes` through the decoder, and the factor of the noise that it is told."""

    entry: LabelledDetector
    passes: int = 1
    noise_scale: float = 1.0


def check_passes(passes: Sequence[int], iterations: int) -> None:
    for count in passes or [0]:
        check_range("study.passes", count, 1, iterations)


def receivers_of(bench: Workbench, rate: float, passes: Sequence[int]) -> dict[str, Receiver]:
    """A detector that takes priors runs with each number of passes, and any other with one.

    PS-ADMM is trained, and fixed PS-ADMM is tuned, for the best LLRs at the SNR at which a code of
    this `rate` starts to work with it.
    """
    receivers, aim = {}, CodeRate(rate)
    for name, entry in replace(bench, aim=aim).entries(soft=True, train=True).items():
        if entry.tuned_for and name in bench.lineup.fixed_forms:
            entry = entry.at(aim.operating_snr(entry.detector, bench.validation))
        counts = list(dict.fromkeys(passes)) if entry.detector.takes_priors else [1]
        for count in counts:
            label = entry.label if count == 1 else f"{entry.label}, {count} passes"
            key = name if len(counts) == 1 or count == 1 else f"{name}_{count}passes"
            shown = {**entry.parameters, "passes": count} if count > 1 else entry.parameters
            receivers[key] = Receiver(replace(entry, label=label, parameters=shown), count)
    return receivers


@dataclass(frozen=True)
class Trial:
    """Frames of one kind, which all receivers share.

    Attributes:
        name: Tells its points apart in the journal.
        frame: From a stream and a number to a message, and what `detect` needs of that frame.
        detect: From a receiver, that frame and an SNR to the function that gives LLRs.
    """

    bench: Workbench
    name: str
    code: Code
    rate: float
    frames: int
    step_db: float
    frame: Callable[[Stream, int], tuple[Message, Any]]
    detect: Callable[[Any, Any, float], Detect]

    def curves(self, receivers: Mapping[str, Receiver], tune: bool) -> list[Row]:
        """Each receiver at the user's SNRs, or else down its curve to `LAST_BLER` or a floor."""
        rows = []
        for name, receiver in progress_bar(self.name.capitalize(), receivers.items()):
            key = f"{self.name}-{name}"
            plan = self.bench.journal.remember(key, partial(self._plan, receiver, tune))
            receiver = _adopt(receiver, plan["settings"])
            shown = replace(
                receiver.entry, parameters={**receiver.entry.parameters, **plan["settings"]}
            )

            def point(snr_db: float, key: str = key, receiver: Receiver = receiver) -> Row:
                return self.bench.journal.remember(
                    f"{key}-{snr_db}", partial(self._point, receiver, snr_db)
                )

            curve = [point(snr) for snr in sorted(self.bench.snr_db or [plan["start_db"]])]
            while not self.bench.snr_db and len(curve) < MAX_POINTS:
                flat = len(curve) > 4 and 0.9 * curve[-3]["bler"] < curve[-1]["bler"] < 0.9
                ends = flat or curve[-1]["snr_db"] >= plan.get("last_db", math.inf)
                if curve[0]["bler"] < 1.8 * TARGET_BLER:
                    curve.insert(0, point(curve[0]["snr_db"] - self.step_db))
                elif curve[-1]["bler"] > LAST_BLER and not ends:
                    curve.append(point(curve[-1]["snr_db"] + self.step_db))
                elif (gap := paired.gap(curve, TARGET_BLER)) and gap[1] - gap[0] > FINEST_DB:
                    curve = sorted([*curve, point(sum(gap) / 2)], key=lambda row: row["snr_db"])
                elif len(curve) < FEWEST_POINTS:
                    curve.insert(0, point(curve[0]["snr_db"] - self.step_db))
                else:
                    break
            rows += [{"detector": name, **row, **self.bench.columns(shown)} for row in curve]
        return rows

    @torch.no_grad()
    def _point(self, receiver: Receiver, snr_db: float) -> Row:
        """A frame is the independent unit. `frame_errors` are kept for paired intervals."""
        frames = (self.frame(Stream.TEST, number) for number in range(self.frames))
        wrong = np.stack(
            [
                self.code.failures(self.detect(receiver, frame, snr_db), message, receiver.passes)
                for message, frame in frames
            ]
        )
        errors, users = wrong.sum(1), np.full(self.frames, wrong.shape[1])
        low, high = rate_interval(1.0 * errors, users, self.frames, worst_rate=1.0)
        return {
            "snr_db": snr_db,
            "blocks": wrong.size,
            "block_errors": int(wrong.sum()),
            **{"bler": float(wrong.mean()), "bler_low": low, "bler_high": high},
            "delivered_bits": float((~wrong * self.code.message_bits).sum(1).mean()),
            "frame_errors": errors.tolist(),
        }

    def _plan(self, receiver: Receiver, tune: bool) -> dict[str, Any]:
        """The receiver's best settings and the SNRs of its curve's ends, from validation frames."""
        if self.bench.snr_db and not tune:
            return {"settings": {}, "start_db": None}
        detector = receiver.entry.detector
        snr_db = probe.operating_snr(detector, self.bench.validation, _ber_for(self.rate))
        snr_db = self.step_db * math.floor(snr_db / self.step_db)
        # A detector that is too sure of itself at a scale of 1 must not be tuned far up its curve.
        tried = [replace(receiver, noise_scale=scale) for scale in ((1.0, 2.0) if tune else (1.0,))]
        last_db = snr_db + REACH_DB
        while snr_db < last_db:
            expected = min(self._expected_bler(each, snr_db) for each in tried)
            if expected < FIRST_BLER:
                break
            snr_db += 1 if expected < 0.6 else 2
        choices = {"noise_scale": NOISE_SCALES, **detector.tunable_for_codes} if tune else {}
        candidates = [dict(zip(choices, own, strict=True)) for own in product(*choices.values())]
        best = min(
            candidates, key=lambda tried: self._expected_bler(_adopt(receiver, tried), snr_db + 1)
        )
        return {"settings": best, "start_db": snr_db, "last_db": last_db}

    @torch.no_grad()
    def _expected_bler(self, receiver: Receiver, snr_db: float) -> float:
        """A smooth stand-in for the block error rate, from each codeword's mutual information."""
        qam, failures = self.bench.link.qam, []
        for number in range(min(TUNING_FRAMES, self.frames)):
            message, frame = self.frame(Stream.VALIDATION, number)
            llr = self.code.receive(self.detect(receiver, frame, snr_db), receiver.passes)[0]
            nats = cross_entropy(llr.clamp(-20, 20), message.symbols, qam).sum((0, 2))
            information = 1 - nats / qam.carried(message.symbols).sum((0, 2)) / math.log(2)
            failures.append(((self.rate + CODE_MARGIN - information) / CODE_SLOPE).sigmoid())
        return float(torch.stack(failures).mean())


def _ber_for(rate: float) -> float:
    """About the uncoded BER at which a code of this rate begins to work."""
    return 0.25 * (1 - rate)


def _adopt(receiver: Receiver, settings: Mapping[str, float]) -> Receiver:
    for name in settings.keys() - {"noise_scale"}:
        setattr(receiver.entry.detector, name, settings[name])
    return replace(receiver, noise_scale=settings.get("noise_scale", 1.0))


def soft_output(receiver: Receiver, observation: Any) -> torch.Tensor:
    if (llr := receiver.entry.detector.soft(observation)) is None:
        raise UnfoldedError(f"{receiver.entry.label} has no soft output. Take it out of detectors.")
    return llr
