"""Evaluates all tables below a folder. Those of one system share their data and baselines."""

import hashlib
import io
import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

from unfolded.compat.runs import default_detectors
from unfolded.errors import UnfoldedError, counted, warn
from unfolded.evaluation import results
from unfolded.evaluation.conditions import CHANNEL_DIGEST, DIGEST_LENGTH
from unfolded.evaluation.lineup import TRAINED_ON, is_condition
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.result_files import read_rows
from unfolded.evaluation.summary import Target
from unfolded.files import csv_text, user_path, write_all, write_atomic
from unfolded.models.identity import DEFINED
from unfolded.runs import conf_files, links
from unfolded.runs.config import Config, described
from unfolded.runs.evaluation_plan import EvaluationPlan, plan_of
from unfolded.runs.folder import claim
from unfolded.runs.marker import TRANSIENT_KEYS
from unfolded.runs.outputs import EVALUATION, REPORT, SYSTEMS, read_record, remove
from unfolded.runs.settings import EvaluateSettings
from unfolded.runs.sweeps.systems import alike, channel_texts
from unfolded.runs.sweeps.tables import SweepTable, doubts, jobs_of
from unfolded.runs.trained_channel import (
    asks_for_trained,
    channel_changes,
    impairment_changes,
    lone_task,
    names_channel,
    trained_keys,
)
from unfolded.tables.table import SIZES, Table

# The settings of a training that make no other curve.
NO_OTHER_CURVE = (*SIZES, "layers", "seed", "device", *TRANSIENT_KEYS)
# These make another curve even between systems. Others, such as the SNRs, follow the system.
METHOD = (
    "model._target_",
    "learn",
    "inverses",
    "share_rho",
    "priors",
    "rounds",
    "branches",
    "paths",
)
DETECTORS = ("learned", "fixed_tuned", "admm", "mmse")  # For PS-ADMM, the same on every system.
WEAKNESS = re.compile(r"loses to MMSE|error floor|are worse than")

Run = Callable[[EvaluationPlan], list[Row]]


def evaluate_sweep(settings: EvaluateSettings, folder: Path, run: Run) -> list[Row]:
    """Evaluate each system below `folder`, and merge the results. `run` does one evaluation."""
    usual_study = conf_files.option("study", "ber")["study"]
    if settings.labels is not None or settings.study != usual_study:
        raise UnfoldedError(
            "A sweep's folder takes neither labels nor another study than ber. Give one table, or "
            "a list of them."
        )
    sweep = user_path(settings.table)
    jobs = jobs_of(sweep, settings)
    is_asked = asks_for_trained(settings)
    is_implied = not (is_asked or names_channel(settings) or settings.mismatch)
    systems: dict[str, EvaluateSettings] = {}
    groups: dict[str, list[SweepTable]] = {}
    for job in jobs:
        keys = _sizes_of(job, settings) | {"channel": settings.channel}
        if is_asked or (is_implied and lone_task(job.table.training)):
            keys |= trained_keys(job.table, job.path, settings)
        name = _system_name(keys, settings)
        is_resized = settings.mismatch or not job.table.fits(users=keys["users"])
        systems.setdefault(name, replace(settings, **keys, mismatch=is_resized))
        groups.setdefault(name, []).append(job)
    plans = {name: _plan(systems[name], groups[name], folder / SYSTEMS / name) for name in groups}
    for first, *others in alike(plans):
        for name in others:
            groups[first] += groups.pop(name)
            del plans[name]
        plans[first] = _plan(systems[first], groups[first], folder / SYSTEMS / first)
    channel_names = channel_texts({name: plan.bench.link for name, plan in plans.items()})

    record, inputs = settings.record(), links.digests([], [job.table for job in jobs])
    # Earlier releases recorded the default channel here. An unfinished run of theirs goes on so.
    began_earlier = read_record(folder / EVALUATION.marker).get("inputs") == inputs
    if not began_earlier:
        channels = [plan.inputs["channel"] for plan in plans.values()]
        inputs |= {"channel": "".join(dict.fromkeys(channels)), SYSTEMS: " ".join(plans)}
        if is_asked or (is_implied and all(lone_task(job.table.training) for job in jobs)):
            # Each table brings its own, so the record has only what the user has changed.
            record["channel"] = conf_files.option("channel", "trained") | channel_changes(settings)
            record["impairments"] = described(impairment_changes(settings))
    varied = {key for group in groups.values() for key in _varying(group)}
    varied |= _varying(jobs) & set(METHOD)
    rows, target = [], Target.of(settings.target_ber, settings.target_ser)
    for plan in plans.values() if settings.overwrite else ():  # Before any system is removed.
        EVALUATION.refuse_foreign(plan.bench.folder, plan.settings.record())
    with claim(folder, EVALUATION, record, inputs):
        for number, (name, group) in enumerate(groups.items(), start=1):
            plan = plans.pop(name)  # Its data is freed before the next system's is drawn.
            channel, tables = channel_names[name], counted(len(group), "table")
            print(f"System {number} of {len(groups)}: {plan.bench.link}, {channel}, {tables}")
            measured = [row | {"channel": channel} for row in _measured(plan, run)]
            rows += _named(measured, group, sorted(varied), plan.settings)
        summary = results.summarized(rows, target)
        files = {results.SUMMARY: summary, EVALUATION.result: rows}
        write_all({folder / name: csv_text(content) for name, content in files.items()})
    print(f"\n{results.summary_text(summary, target)}")
    for doubt in doubts(sweep, jobs):
        warn(doubt)
    if settings.output_dir:
        print(f"\nWrote {folder / results.SUMMARY} and {EVALUATION.result}. See unfolded-plot.")
    return rows


def _sizes_of(job: SweepTable, settings: EvaluateSettings) -> Config:
    sizes = {name: getattr(settings, name) or getattr(job.table, name) for name in SIZES}
    if None in sizes.values():
        raise UnfoldedError(
            f"The table in {job.name} serves any system. Pass antennas, users and qam."
        )
    return sizes | {"layers": job.table.layers}


def _system_name(keys: Config, settings: EvaluateSettings) -> str:
    """The name of a system's folder. The digest stands for the channel, and for its impairments."""
    distinct = dict(keys)
    if "impairments" in keys and keys["impairments"] == settings.impairments:
        del distinct["impairments"]
    digest = hashlib.sha256(json.dumps(described(distinct)).encode()).hexdigest()[:6]
    return "{antennas}x{users}-{qam}-QAM-{layers}-layers-".format(**keys) + digest


def _plan(settings: EvaluateSettings, group: Sequence[SweepTable], folder: Path) -> EvaluationPlan:
    tables, labels = [job.table for job in group], [_label(job) for job in group]
    settings = replace(settings, table=tables, labels=labels, output_dir=folder, overwrite=False)
    if settings.detectors is None and all(table.version == 1 for table in tables):
        unfinished = read_record(folder / EVALUATION.marker)
        settings = replace(settings, detectors=default_detectors(list(DETECTORS), unfinished))
    return plan_of(settings, folder)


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
    rows: list[Row], group: Sequence[SweepTable], varied: Sequence[str], settings: EvaluateSettings
) -> list[Row]:
    """The rows of each table get the name of its curve, which its other seeds share."""
    curves = [(_curve_name(job, varied, settings), job.table.training.get("seed")) for job in group]
    for job, (name, seed) in zip(group, curves, strict=True):
        if curves.count((name, seed)) > 1:
            name += f" ({job.name})"
        pattern = re.compile(rf"{re.escape(_label(job))}(?P<options>(_[a-z]\d+)*)")
        for row in rows:
            if match := pattern.fullmatch(row["detector"]):
                detector = name + match["options"]
                label = detector.replace("learned", f"learned {_title(job.table)}", 1)
                row |= {"detector": detector, "label": label, "job": job.name, results.SEED: seed}
    return rows


def _label(job: SweepTable) -> str:
    return f"job {job.name}"


def _varying(jobs: Iterable[SweepTable]) -> set[str]:
    recorded = [job.settings for job in jobs]
    keys = {key for one in recorded for key in one if key.split(".")[0] not in NO_OTHER_CURVE}
    return {key for key in keys if len({str(one.get(key)) for one in recorded}) > 1}


def _curve_name(job: SweepTable, varied: Sequence[str], settings: EvaluateSettings) -> str:
    """Such as "learned learn=[rho]". Of a model's class, its name is enough."""
    words = [f"model={job.table.model}"] if "model._target_" in varied else []
    counts = job.table.training.get("users") or job.settings.get("users")
    shown: dict[str, Any] = {key: job.settings.get(key) for key in varied}
    shown |= {"users": counts} if isinstance(counts, list) else {}
    for key, setting in sorted(shown.items(), key=lambda item: is_condition(item[0])):
        if setting is None:
            continue
        value = re.sub(r"[ ']", "", str(setting))
        if is_condition(key) and TRAINED_ON not in words:
            words.append(TRAINED_ON)
        if not key.endswith("_target_"):
            words.append(f"{key}={value}")
        elif key != "model._target_":
            words.append(f"{key.removesuffix('._target_')}={value.rpartition('.')[2]}")
    if not job.table.fits(**settings.single_sizes(["antennas", "users"])):
        words.append(f"trained for {job.table.antennas}x{job.table.users}")
    return " ".join(["learned", *words])


def _title(table: Table) -> str:
    return getattr(DEFINED.get(table.model), "title", "") or table.model
