"""Evaluates all tables below a folder. Those of one system share their data and baselines."""

import hashlib
import io
import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from unfolded.errors import UnfoldedError, counted, warn
from unfolded.evaluation import results
from unfolded.evaluation.conditions import CHANNEL_DIGEST, DIGEST_LENGTH
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.result_files import read_rows
from unfolded.files import csv_text, user_path, write_all, write_atomic
from unfolded.models.identity import DEFINED
from unfolded.runs import conf_files, settings
from unfolded.runs.config import Config, described
from unfolded.runs.evaluation_plan import EvaluationPlan, plan_of, target_of
from unfolded.runs.folder import TRANSIENT_KEYS, claim
from unfolded.runs.outputs import EVALUATION, REPORT, SYSTEMS, read_record, remove
from unfolded.runs.sweep_jobs import SweepTable, doubts, jobs_of
from unfolded.runs.trained_channel import asks_for_trained, lone_task, trained_keys
from unfolded.tables.table import SIZES, Table

# The settings of a training that make no other curve.
NO_OTHER_CURVE = (*SIZES, "layers", "seed", "device", *TRANSIENT_KEYS)
# These make another curve even between systems. Others, such as the SNRs, follow the system.
METHOD = ("model._target_", "learn", "share_rho", "priors", "rounds", "branches", "paths")
WEAKNESS = re.compile(r"loses to MMSE|error floor|are worse than")

Run = Callable[[EvaluationPlan], list[Row]]


def evaluate_sweep(
    config: Config, folder: Path, names_channel: bool, impairments: Config, run: Run
) -> list[Row]:
    """Evaluate each system in a folder of its own, and merge the results.

    Args:
        names_channel: Whether the user has given `channel`.
        impairments: Those that the user has set.
        run: Does one ordinary evaluation.
    """
    usual_study = conf_files.option("study", "ber")["study"]
    if config["labels"] is not None or config["study"] != usual_study:
        raise UnfoldedError(
            "A sweep's folder takes neither labels nor another study than ber. Give one table, or "
            "a list of them."
        )
    jobs = jobs_of(sweep := user_path(config["table"]), config)
    follows_tables = asks_for_trained(config) or not (names_channel or config["mismatch"])
    systems: dict[str, tuple[Config, list[SweepTable]]] = {}
    for job in jobs:
        keys = _sizes_of(job, config) | {"channel": config["channel"]}
        if asks_for_trained(config) or (follows_tables and lone_task(job.table.training)):
            keys |= trained_keys(job.table, job.path, config, impairments)
        systems.setdefault(_system_name(keys, config), (config | keys, []))[1].append(job)
    groups = {name: group for name, (_, group) in systems.items()}
    plans = {name: _plan(*system, folder / SYSTEMS / name) for name, system in systems.items()}

    record, inputs = described(config), settings.digests([], [job.table for job in jobs])
    # Earlier releases recorded the default channel here. An unfinished run of theirs goes on so.
    began_earlier = read_record(folder / EVALUATION.marker).get("inputs") == inputs
    if not began_earlier:
        channels = [plan.inputs["channel"] for plan in plans.values()]
        inputs |= {"channel": "".join(dict.fromkeys(channels)), "systems": " ".join(plans)}
        is_implied = follows_tables and not asks_for_trained(config)
        if is_implied and all(lone_task(job.table.training) for job in jobs):
            record["channel"] = conf_files.option("channel", "trained")
    varied = {key for group in groups.values() for key in _varying(group)}
    varied |= _varying(jobs) & set(METHOD)
    rows, target = [], target_of(config)
    with claim(folder, EVALUATION, record, inputs):
        for number, (name, group) in enumerate(groups.items(), start=1):
            plan = plans.pop(name)  # Its data is freed before the next system's is drawn.
            tables = counted(len(group), "table")
            print(f"System {number} of {len(groups)}: {plan.bench.title}, {tables}")
            rows += _named(_measured(plan, run), group, sorted(varied), plan.record)
        summary = results.summarized(rows, target)
        files = {results.SUMMARY: summary, EVALUATION.result: rows}
        write_all({folder / name: csv_text(content) for name, content in files.items()})
    print(f"\n{results.summary_text(summary, target)}")
    for doubt in doubts(sweep, jobs):
        warn(doubt)
    if config["output_dir"]:
        print(f"\nWrote {folder / results.SUMMARY} and {EVALUATION.result}. See unfolded-plot.")
    return rows


def _sizes_of(job: SweepTable, config: Config) -> Config:
    sizes = {name: config[name] or getattr(job.table, name) for name in SIZES}
    if None in sizes.values():
        raise UnfoldedError(
            f"The table in {job.name} serves any system. Pass antennas, users and qam."
        )
    return sizes | {"layers": job.table.layers}


def _system_name(keys: Config, config: Config) -> str:
    """That of its folder. The digest stands for the channel, and for impairments of its own."""
    distinct = {k: v for k, v in keys.items() if k != "impairments" or v != config[k]}
    digest = hashlib.sha256(json.dumps(described(distinct)).encode()).hexdigest()[:6]
    return "{antennas}x{users}-{qam}-QAM-{layers}-layers-".format(**keys) + digest


def _plan(config: Config, group: Sequence[SweepTable], folder: Path) -> EvaluationPlan:
    keys: Config = {"table": [job.table for job in group], "labels": list(map(_label, group))}
    keys |= {"output_dir": folder, "overwrite": False}
    if config["detectors"] is None and all(job.table.version == 1 for job in group):
        keys["detectors"] = ["learned", "fixed_tuned", "mmse"]  # The same on every system.
    return plan_of(config | keys, folder, {})


def _measured(plan: EvaluationPlan, run: Run) -> list[Row]:
    """One system's rows. It is evaluated unless that has finished, on the same channel file."""
    folder, report = plan.bench.folder, plan.bench.folder / REPORT
    if (folder / EVALUATION.record).exists():
        first = read_rows(folder / EVALUATION.result)[0] if report.exists() else None
        digest = plan.inputs["channel"][:DIGEST_LENGTH] or None
        if first is None or first.get(CHANNEL_DIGEST) != digest:
            report.unlink(missing_ok=True)
            remove(EVALUATION.written(folder), folder)
    if not report.exists():
        with redirect_stdout(printed := io.StringIO()):
            run(plan)
        write_atomic(report, printed.getvalue())
    if WEAKNESS.search(" ".join(report.read_text("utf-8").split())):
        print(f"  A table loses to MMSE or has an error floor at some SNR. See {report}")
    rows = read_rows(folder / EVALUATION.result)
    return [plan.study.with_conditions(row, plan.bench.link) for row in rows]


def _named(
    rows: list[Row], group: Sequence[SweepTable], varied: Sequence[str], keys: Config
) -> list[Row]:
    """The rows of each table get the name of its curve, which its other seeds share."""
    names = [(_curve_name(job, varied, keys), job.table.training.get("seed")) for job in group]
    for row in rows:
        for job, (name, seed) in zip(group, names, strict=True):
            if suffix := re.fullmatch(
                rf"{re.escape(_label(job))}((?:_[a-z]\d+)*)", row["detector"]
            ):
                name += f" ({job.name})" * (names.count((name, seed)) > 1) + suffix[1]
                shown = name.replace("learned", f"learned {_title(job.table)}", 1)
                row |= {"detector": name, "label": shown, "job": job.name, results.SEED: seed}
    return rows


def _label(job: SweepTable) -> str:
    return f"job {job.name}"


def _varying(jobs: Iterable[SweepTable]) -> set[str]:
    recorded = [job.settings for job in jobs]
    keys = {key for one in recorded for key in one if key.split(".")[0] not in NO_OTHER_CURVE}
    return {key for key in keys if len({str(one.get(key)) for one in recorded}) > 1}


def _curve_name(job: SweepTable, varied: Sequence[str], config: Config) -> str:
    """Such as "learned learn=[rho]". Of a model's class, its name is enough."""
    words = [f"model={job.table.model}"] * ("model._target_" in varied)
    counts = job.table.training.get("users") or job.settings.get("users")
    shown: dict[str, Any] = {key: job.settings.get(key) for key in varied}
    shown |= {"users": counts} if isinstance(counts, list) else {}
    for key in (key for key, value in shown.items() if value is not None):
        value = re.sub(r"[ ']", "", str(shown[key]))
        if not key.endswith("_target_"):
            words.append(f"{key}={value}")
        elif key != "model._target_":
            words.append(f"{key.removesuffix('._target_')}={value.rpartition('.')[2]}")
    sizes = {name: config[name] for name in ("antennas", "users") if isinstance(config[name], int)}
    if not job.table.fits(**sizes):
        words.append(f"trained for {job.table.antennas}x{job.table.users}")
    return " ".join(["learned", *words])


def _title(table: Table) -> str:
    return getattr(DEFINED.get(table.model), "title", "") or table.model
