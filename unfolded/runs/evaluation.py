"""`unfolded.evaluate`."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torch import nn

from unfolded.compat import runs as compat
from unfolded.errors import warn
from unfolded.evaluation import probe
from unfolded.evaluation.journal import saved_files
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.results import SUMMARY
from unfolded.files import csv_text, write_all
from unfolded.runs import links
from unfolded.runs.evaluation_plan import EvaluationPlan, plan_of
from unfolded.runs.folder import claim
from unfolded.runs.outputs import EVALUATION, remove
from unfolded.runs.settings import EvaluateSettings
from unfolded.runs.sweeps.evaluation import evaluate_sweep
from unfolded.runs.sweeps.tables import is_sweep
from unfolded.tables.table import Table
from unfolded.training.loop.cluster import requeue_on_signal

Source = Table | str | Path | nn.Module


def evaluate(
    table: Source | Sequence[Source] | Mapping[str, Source] | None = None,
    *,
    model: Any = None,
    channel: Any = None,
    detectors: str | Sequence[str] | None = None,
    snr_db: float | str | Sequence[float] | None = None,
    output_dir: str | Path | None = None,
    **keys: Any,
) -> list[Row]:
    """Measure detectors on the same channels, symbols and noise.

    The keywords are the keys of `unfolded-evaluate`, and are given as for `train`.

    Args:
        table: A table, its path, a `Network`, a list of them, or a dict of them by their labels. A
            network runs as it is, with all that the object holds. The folder of a sweep stands for
            all tables below it, each on its own system. By default, the shipped table of `model`.
        model: "ps_admm" (the default), another name, a `Model` or a `Network`. A table names
            its own. Without a table, a network that is an object runs with its own weights.
        channel: "rayleigh", another name, a path, or an array [N, B, U]. "trained" is the channel
            and the impairments that the table records. That is the default for a sweep's folder,
            and "rayleigh" is for anything else. A dict without a `name` changes only its keys.
        detectors: Their names. By default, "learned" and its model's usual baselines.
        snr_db: By default, each detector is followed down its curve.
        output_dir: Where to write results.csv and the figure. Without it, nothing is kept.
        **keys: `antennas`, `users`, `qam`, `layers`, `branches`, `paths`, `ebn0_db`, `seed`,
            `impairments`, `device`, `study`, `budget`, `detector`, `preset`, `tuning`,
            `target_ber`, `target_ser`, `mismatch`, `labels` and `overwrite`.

    Returns:
        A dict for each detector and SNR, with the columns of results.csv.

    Raises:
        UnfoldedError: If a key is invalid, a table does not fit the system, or `output_dir` holds
            another run.
    """
    if isinstance(table, Mapping):
        keys["labels"], table = list(table), list(table.values())
    keys |= {"table": table, "model": model, "channel": channel, "detectors": detectors}
    keys |= {"snr_db": snr_db, "output_dir": output_dir}
    settings = EvaluateSettings.of(keys)
    with ExitStack() as stack:
        folder = settings.folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if is_sweep(settings.table):
            return evaluate_sweep(settings, folder, _run)
        return _run(plan_of(settings, folder))


def _run(plan: EvaluationPlan) -> list[Row]:
    study, bench, settings = plan
    folder, is_kept = bench.folder, settings.folder is not None
    with ExitStack() as stack:
        if is_kept:
            stack.enter_context(requeue_on_signal())
            stack.enter_context(claim(folder, EVALUATION, settings.record(), plan.inputs))
            if compat.has_earlier_tuning(journal := saved_files(bench.progress)):
                print("The fixed baseline is now tuned for each SNR, so the counting starts again.")
                remove(journal, folder)
            elif compat.has_earlier_names(journal, bench.lineup.curves):
                print("The tables' detectors have other names now, so the counting starts again.")
                remove(journal, folder)
            links.say(f"Evaluating in {folder}")
        outcome = study.run(bench)
        rows = [study.with_conditions(row, bench.link) for row in outcome.rows]
        rows = [bench.with_table_digest(row) for row in rows]
        files = {folder / EVALUATION.result: csv_text(rows)}
        if outcome.summary:
            files[folder / SUMMARY] = csv_text(outcome.summary)
        write_all(files)
    remove(saved_files(bench.progress), folder)
    print(f"\n{outcome.report}")
    if "validation" in vars(bench) and (trouble := probe.inseparable(bench.validation)):
        warn(trouble)
    links.repeat_channel_warnings([bench.link])
    if is_kept:
        print(f"\nWrote {folder / EVALUATION.result}, and the other results beside it.")
    return rows
