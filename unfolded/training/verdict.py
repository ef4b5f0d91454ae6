"""Says whether training has beaten the model's baselines, and where the table is weak."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from unfolded.detectors.base import Detector, LabelledDetector
from unfolded.evaluation import planning, probe, weaknesses
from unfolded.evaluation.aim import CodeRate
from unfolded.link.information import cross_entropy
from unfolded.link.simulation import Batch
from unfolded.link.streams import Stream
from unfolded.tables.table import Table
from unfolded.training.task import Task

STANDARD_ERRORS = 2.0


def verdict(
    table: Table, baselines: Sequence[LabelledDetector], task: Task, snr_db: float, symbols: int
) -> str:
    """Compare on validation data that played no part in choosing or tuning either detector."""
    batches = task.link.batches(Stream.VALIDATION, "verdict", symbols)
    if trouble := probe.inseparable(batches):
        return f"{trouble}\nNo table can do well here, so this one is not compared."
    coded, bits = isinstance(task.aim, CodeRate), sum(batch.bits for batch in batches)
    measure = "mutual information" if coded else "BER"

    def losses(detector: Detector) -> Tensor:
        return torch.cat([_losses(detector, batch, snr_db, coded) for batch in batches]).double()

    def shown(total: Tensor) -> str:
        if coded:
            return f"{1 - total / bits:.3f}"
        return f"{total / bits:.2e}" if total else f"0, in only {bits:,} bits"

    kind = "tuned" if table.training.get("learn") == [] else "learned"
    ours = losses(task.detector(table))
    lines = [f"Validation {measure} at {snr_db:.1f} dB: {shown(ours.sum())}"]
    for baseline in baselines:
        if (detector := baseline.detector).tunable:
            planning.tune(detector, tuning := planning.tuning_batches(task.link, symbols))
            detector = planning.tuned_for(detector, tuning, snr_db)
        theirs = losses(detector)
        lead = theirs - ours
        margin = STANDARD_ERRORS * math.sqrt((lead - lead.mean()).square().sum() + 1)
        outcome = "better than" if lead.sum() > margin else "NO BETTER than"
        close = " (within sampling error)" if abs(lead.sum()) <= margin else ""
        close += " (the table is clearly worse)" if lead.sum() < -margin else ""
        lines.append(f"  The {kind} table is {outcome} {baseline.label},")
        lines.append(f"    whose {measure} is {shown(theirs.sum())}{close}")
    study = f"study=coded study.rate={task.aim.rate:g} " if isinstance(task.aim, CodeRate) else ""
    lines.append(f"This comparison is for one SNR. Use unfolded-evaluate {study}for whole curves.")
    (curves,) = weaknesses.scan([task.detector(table)], batches)
    return "\n".join([*lines, weaknesses.describe("the table", *curves)])


@torch.no_grad()
def _losses(detector: Detector, batch: Batch, snr_db: float, soft: bool) -> Tensor:
    """The bit errors, or the cross-entropy in bits, on each channel: the independent unit."""
    seen = batch.observe(snr_db)
    if not soft:
        return detector.qam.bit_errors(detector.estimate(seen), batch.x).sum((1, 2))
    llr = detector.soft(seen)
    assert llr is not None
    return cross_entropy(llr, batch.x, detector.qam).sum((1, 2, 3)) / math.log(2)
