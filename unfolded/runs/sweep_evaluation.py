"""Evaluates all tables below a folder. Those of one system share their data and baselines."""

import hashlib
import io
import json
import re
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

from unfolded.errors import UnfoldedError, counted
from unfolded.evaluation import results
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.summary import Target
from unfolded.files import csv_text, user_path, write_atomic
from unfolded.models.identity import DEFINED
from unfolded.runs import conf_files, settings
from unfolded.runs.config import Config, described
from unfolded.runs.folder import TRANSIENT_KEYS, claim
from unfolded.runs.outputs import EVALUATION, REPORT, SYSTEMS, TRAINING, read_record
from unfolded.tables.seeds import OUTCOMES
from unfolded.tables.table import SIZES, Table

# The settings of a training that make no other curve.
NO_OTHER_CURVE = (*SIZES, "layers", "seed", "device", "channel", *TRANSIENT_KEYS)
WEAKNESS = re.compile(r"loses to MMSE|error floor|are worse than")


class Trained(NamedTuple):
    """A table, where it lies in the sweep, and the settings of its training under dotted keys."""

    name: str
    table: Table
    settings: dict[str, Any]


def evaluate_sweep(config: Config, target: Target, run: Callable[[Config], list[Row]]) -> list[Row]:
    """`run` does one ordinary evaluation."""
    if (
        config["labels"] is not None
        or config["study"] != conf_files.option("study", "ber")["study"]
    ):
        raise UnfoldedError(
            "A sweep's folder takes neither labels nor another study than ber. Give one table, or "
            "a list of them."
        )
    jobs = _jobs(user_path(config["table"]), config)
    groups: dict[str, list[Trained]] = {}
    for job in jobs:
        groups.setdefault(json.dumps(described(_keys_of(job, config))), []).append(job)
    varied = sorted({key for group in groups.values() for key in _varying(group)})
    folder, rows = config["output_dir"] and user_path(config["output_dir"]), []
    with ExitStack() as stack:
        place = folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        inputs = settings.digests([], [job.table for job in jobs])
        stack.enter_context(claim(place, EVALUATION, described(config), inputs))
        for number, (text, group) in enumerate(groups.items(), start=1):
            own = config | _keys_of(group[0], config)
            name = "{antennas}x{users}-{qam}-QAM-{layers}-layers-".format(**own)
            name += hashlib.sha256(text.encode()).hexdigest()[:6]
            print(f"System {number} of {len(groups)}: {name}, {counted(len(group), 'table')}")
            rows += _rows_of(group, own | {"output_dir": place / SYSTEMS / name}, varied, run)
        summary = results.summarized(rows, target)
        write_atomic(place / results.SUMMARY, csv_text(summary))
        write_atomic(place / EVALUATION.result, csv_text(rows))
    print(f"\n{results.summary_text(summary, target)}")
    if folder:
        print(f"\nWrote {folder / results.SUMMARY} and {EVALUATION.result}. See unfolded-plot.")
    return rows


def _jobs(sweep: Path, config: Config) -> list[Trained]:
    """Without `mismatch`, the sizes that the user gives pick among the tables."""
    paths = sorted(sweep.rglob(TRAINING.result), key=lambda path: (len(str(path)), path))
    picking = ("qam", "layers") if config["mismatch"] else (*SIZES, "layers")
    wanted, jobs = {name: config[name] for name in picking if isinstance(config[name], int)}, []
    for path in paths:
        if (table := Table.load(path)).fits(**wanted):
            record = read_record(path.with_name(TRAINING.record)) or {
                key: own for key, own in table.training.items() if key not in OUTCOMES
            }
            name = path.parent.relative_to(sweep).as_posix()
            jobs.append(Trained(name, table, conf_files.flattened(record)))
    if not jobs:
        raise UnfoldedError(
            f"No table below {sweep} has those sizes. Leave them out, or pass mismatch=true."
        )
    return jobs


def _keys_of(job: Trained, config: Config) -> Config:
    """Those that say on which system and channel the table is evaluated."""
    keys = {name: config[name] or getattr(job.table, name) for name in SIZES}
    if None in keys.values():
        raise UnfoldedError(
            f"The table in {job.name} serves any system. Pass antennas, users and qam."
        )
    keys |= {"layers": job.table.layers, "channel": config["channel"]}
    trained = job.table.training.get("channel")
    by_default = config["channel"] == conf_files.option("channel", "rayleigh")
    if isinstance(trained, dict) and by_default and not config["mismatch"]:
        # Only plain values are taken from the files, and never a `_target_`.
        if trained.get("kind") not in conf_files.options("channel"):
            raise UnfoldedError(
                f"{job.name} was trained on a channel of your own. Pass it as channel."
            )
        node = conf_files.option("channel", trained["kind"])
        own = {key: job.settings.get(f"channel.{key}", trained.get(key, node[key])) for key in node}
        plain = {key: value for key, value in own.items() if "_target_" not in f"{key}{value}"}
        keys["channel"] = node | plain
    return keys


def _varying(group: Sequence[Trained]) -> list[str]:
    keys = {key for job in group for key in job.settings if key.split(".")[0] not in NO_OTHER_CURVE}
    return [key for key in keys if len({str(job.settings.get(key)) for job in group}) > 1]


def _curve_name(job: Trained, varied: Sequence[str], config: Config) -> str:
    """Such as "learned learn=[rho]". Of a model's class, its name is enough."""
    words = [f"model={job.table.model}"] * any(key.startswith("model._target_") for key in varied)
    for key in (key for key in varied if job.settings.get(key) is not None):
        value = re.sub(r"[ ']", "", str(job.settings[key]))
        if not key.endswith("_target_"):
            words.append(f"{key}={value}")
        elif key != "model._target_":
            words.append(f"{key.removesuffix('._target_')}={value.rpartition('.')[2]}")
    if not job.table.fits(antennas=config["antennas"], users=config["users"]):
        words.append(f"trained for {job.table.antennas}x{job.table.users}")
    return " ".join(["learned", *words])


def _rows_of(
    group: Sequence[Trained],
    config: Config,
    varied: Sequence[str],
    run: Callable[[Config], list[Row]],
) -> list[Row]:
    """One system's evaluation, unless it has finished. Its rows are named by their curves."""
    folder, labels = config["output_dir"], [f"job {job.name}" for job in group]
    if config["detectors"] is None and all(job.table.version == 1 for job in group):
        config["detectors"] = ["learned", "fixed_tuned", "mmse"]  # The same on every system.
    if not (folder / REPORT).exists():
        finished = (folder / EVALUATION.record).exists()  # Then only its report is missing.
        own = {"table": [job.table for job in group], "labels": labels, "overwrite": finished}
        with redirect_stdout(printed := io.StringIO()):
            run(config | own)
        write_atomic(folder / REPORT, printed.getvalue())
    if WEAKNESS.search(" ".join((folder / REPORT).read_text("utf-8").split())):
        print(f"  A table loses to MMSE or has an error floor at some SNR. See {folder / REPORT}")
    names = [(_curve_name(job, varied, config), job.table.training.get("seed")) for job in group]
    rows = results.read_rows(folder / EVALUATION.result)
    channel = _channel_name(config["channel"])
    for row in rows:
        row["channel"] = channel
        for job, label, (name, seed) in zip(group, labels, names, strict=True):
            if suffix := re.fullmatch(rf"{re.escape(label)}((?:_[a-z]\d+)*)", row["detector"]):
                name += f" ({job.name})" * (names.count((name, seed)) > 1) + suffix[1]
                shown = name.replace("learned", f"learned {_title(job.table)}", 1)
                row |= {"detector": name, "label": shown, "job": job.name, results.SEED: seed}
    return rows


def _channel_name(node: Any) -> str:
    """Its kind, and the settings that are not its defaults."""
    plain = described(node)
    for kind in conf_files.options("channel"):
        if (usual := conf_files.option("channel", kind))["_target_"] == plain["_target_"]:
            return " ".join([kind, *(f"{k}={v}" for k, v in plain.items() if v != usual.get(k))])
    return str(plain["_target_"].rpartition(".")[2])


def _title(table: Table) -> str:
    return getattr(DEFINED.get(table.model), "title", "") or table.model
