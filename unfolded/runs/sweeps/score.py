"""The one figure that a sweep's job returns, for sweepers that optimise. Lower is better."""

import csv
import json
import math
from pathlib import Path
from typing import Any

from unfolded.evaluation.probe import TARGET_BER
from unfolded.evaluation.statistics import crossing
from unfolded.runs.outputs import EVALUATION, TRAINING, read_record

UNREACHED_DB = 100.0


def training_record(folder: Path) -> dict[str, Any]:
    """The record in a job's table. `Table.load` would also decode and check all its numbers."""
    return json.loads((folder / TRAINING.result).read_text("utf-8")).get("training", {})


def score(command: str, folder: Path, at_given_snrs: bool) -> float:
    """The SNR that a trained table, or an evaluation's first detector, needs for its target.

    At the user's SNRs, an evaluation gives the mean log10 of that detector's error rate instead.
    """
    if command == "train":
        return float(training_record(folder).get("validation_snr_db", math.nan))
    with (folder / EVALUATION.result).open(newline="", encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    rows = [row for row in rows if row.get("detector") == rows[0].get("detector")]
    if "information_gain" in rows[0]:
        return -min(float(row["information_gain"] or 0) for row in rows)
    if "required_db" in rows[0] and not at_given_snrs:
        return float(rows[0]["required_db"] or UNREACHED_DB)
    record = read_record(folder / EVALUATION.record)
    rate = "bler" if "bler" in rows[0] else "ser" if record.get("target_ser") else "ber"
    rates = [float(row[rate]) or float(row.get(f"{rate}_high", 1e-12)) for row in rows]
    if at_given_snrs or len({row.get("snr_db") for row in rows}) == 1:
        return sum(map(math.log10, rates)) / len(rates)
    target = float(record.get(f"target_{rate}") or TARGET_BER)
    found = crossing([float(row["snr_db"]) for row in rows], rates, target)
    return UNREACHED_DB if found is None else found
