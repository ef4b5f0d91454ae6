"""The record of each shipped table names the stages that `make tables` runs for it."""

import json
import re
import shlex
import subprocess
from dataclasses import asdict
from functools import cache
from pathlib import Path

import pytest
import yaml
from support import ROOT, needs

from unfolded.runs.training_plan import plan_of
from unfolded.tables.shipped import FILES, shipped

pytestmark = [needs("make"), pytest.mark.usefixtures("shortcuts")]


@cache
def recipes():
    """The keys of each stage, and the last stages of each file."""
    dry_run = ["make", "--dry-run", "--always-make", "--old-file=.venv/.dev", "tables"]
    stages, files = {}, {}
    for line in subprocess.check_output(dry_run, cwd=ROOT, text=True).splitlines():
        keys = dict(word.split("=", 1) for word in shlex.split(line) if "=" in word)
        if "train.py" in line:
            del keys["OMP_NUM_THREADS"]
            stages[Path(keys.pop("output_dir")).name] = keys
        elif copied := re.match(r"for stage in (.*?);.*/shipped/(\w+)/", line):
            files[f"{copied[2]}.json"] = copied[1].split()
    return stages, files


def expected_record(keys, table):
    """What a run with these keys records of its settings."""
    given = {key: yaml.safe_load(text) for key, text in keys.items() if key != "trainer"}
    if "init" in keys:  # Any table of that depth stands in for the start.
        given["init"] = table if table.layers == given.get("layers", 10) else TABLES["general"]
    plan = plan_of(given)
    record = {"preset": asdict(plan.preset), "seed": 0, "warm_start": "init" in keys}
    if not plan.finished:
        estimator = plan.method.estimator
        record["estimator"] = {"kind": estimator.kind, **asdict(estimator)}
    if table.model == "adaptive" and not plan.rounds:
        record |= {name: getattr(plan.tasks[0].model, name) for name in ("guard", "soft_loss")}
    if plan.snr_db:
        record["snr_db"] = list(plan.snr_db)
    parts = [
        task.link.sizes
        | task.settings
        | {"channel": task.link.channel.describe()}
        | ({"impairments": task.link.impairments.describe()} if task.link.impairments else {})
        for task in plan.tasks
    ]
    return json.loads(json.dumps([record | plan.method.record, parts, given.get("rounds", 0)]))


def recorded_parts(record, table):
    if "mixture" not in record:
        return [record.get("system", vars(table.system)) | {"channel": record["channel"]}]
    return [{k: v for k, v in part.items() if k != "snr_db"} for part in record["mixture"]]


def label(table):
    """The name of its last stage."""
    if table.name:
        return table.name + "-5" * (table.layers == 5)
    if table.model == "gepnet":
        return "gepnet"
    return f"{table.users}-" * (table.model == "ps_admm") + f"{table.qam}-{table.layers}"


TABLES = {label(table): table for model in FILES for table in shipped(model)}


@pytest.mark.parametrize("model", FILES)
def test_each_shipped_table_has_a_recipe(model):
    assert sorted(map(label, shipped(model))) == sorted(recipes()[1][FILES[model]])


@pytest.mark.parametrize("stage", TABLES)
def test_a_record_names_the_stages_of_its_recipe(stage, monkeypatch):
    monkeypatch.chdir(ROOT)
    stages, table = recipes()[0], TABLES[stage]
    record = table.training
    while True:
        settings, parts, rounds = expected_record(stages[stage], table)
        assert {key: record.get(key) for key in settings} == settings, stage
        assert recorded_parts(record, table) == parts, stage
        assert record.get("rounds", {}).get("rounds", 0) == rounds, stage
        if "init" not in stages[stage]:
            break
        stage, record = Path(stages[stage]["init"]).parent.name, record["started_from"]
    assert "started_from" not in record


def test_each_named_table_with_layers_has_values_of_its_own_for_priors():
    layered = [table for table in shipped("adaptive") if table.name and table.layers]
    assert len({float(table.parameters["heed"]) for table in layered} - {0.0}) == len(layered) == 6
