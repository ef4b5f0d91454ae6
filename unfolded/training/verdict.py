"""Says whether training has beaten fixed PS-ADMM."""

from collections.abc import Mapping

from unfolded.detectors import paper, probe
from unfolded.detectors.ps_admm import PSADMM
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.table import Table


def verdict(
    table: Table, baselines: Mapping[str, Table], link: Link, snr_db: float, symbols: int
) -> str:
    """Compare on validation data that played no part in choosing either table."""
    batches = link.batches(Stream.VALIDATION, "verdict", symbols)
    learned = probe.ber(PSADMM(table), batches, snr_db)
    lines = [f"Validation BER at {snr_db:.1f} dB: {learned:.2e}"]
    for name, baseline in baselines.items():
        fixed = probe.ber(PSADMM(baseline, tolerance=paper.TOLERANCE), batches, snr_db)
        outcome = "better than" if learned < fixed else "NO BETTER than"
        lines.append(f"  The learned table is {outcome} {name}: {fixed:.2e}")
    return "\n".join(lines)
