"""Says whether training has beaten the model's baselines, and where the table is weak."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from unfolded.detectors.base import Detector, Entry
from unfolded.evaluation import probe, weaknesses
from unfolded.link.simulation import Batch
from unfolded.link.streams import Stream
from unfolded.tables.table import Table
from unfolded.training.task import Task

STANDARD_ERRORS = 2.0


def verdict(
    table: Table, baselines: Sequence[Entry], task: Task, snr_db: float, symbols: int
) -> str:
    """Compare on validation data that played no part in choosing or tuning either detector."""
    batches = task.link.batches(Stream.VALIDATION, "verdict", symbols)
    if trouble := probe.inseparable(batches):
        return f"{trouble}\nNo table can do well here, so this one is not compared."
    bits = sum(batch.bits for batch in batches)
    ours = _errors(task.detector(table), batches, snr_db)
    lines = [f"Validation BER at {snr_db:.1f} dB: {ours.sum() / bits:.2e}"]
    for baseline in baselines:
        if (detector := baseline.detector).tunable:
            from unfolded.evaluation import planning  # PS-ADMM's baselines come tuned.

            planning.tune(detector, tuning := planning.tuning_batches(task.link, symbols))
            detector = planning.tuned_for(detector, tuning, snr_db)
        theirs = _errors(detector, batches, snr_db)
        lead = theirs - ours
        margin = STANDARD_ERRORS * math.sqrt((lead - lead.mean()).square().sum() + 1)
        outcome = "better than" if lead.sum() > margin else "NO BETTER than"
        close = " (within sampling error)" if abs(lead.sum()) <= margin else ""
        lines.append(f"  The learned table is {outcome} {baseline.label},")
        lines.append(f"    whose BER is {theirs.sum() / bits:.2e}{close}")
    lines.append("This comparison is for one SNR. Use unfolded-evaluate for whole curves.")
    (curves,) = weaknesses.scan([task.detector(table)], batches)
    return "\n".join([*lines, weaknesses.describe("the table", *curves)])


@torch.no_grad()
def _errors(detector: Detector, batches: Sequence[Batch], snr_db: float) -> Tensor:
    """The bit errors on each channel, which is the independent unit."""
    wrong = (detector.qam.bit_errors(detector.estimate(b.observe(snr_db)), b.x) for b in batches)
    return torch.cat([errors.sum((1, 2)) for errors in wrong]).double()
