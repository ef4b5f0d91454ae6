"""Each key, given to each command and study, changes what it does or is refused.

A new key fails here until it has a value below.
"""

import importlib
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
from support import TINY, random_table

import unfolded
from unfolded import UnfoldedError, UnfoldedWarning
from unfolded.files import csv_text
from unfolded.models.oampnet2 import OAMPNet2
from unfolded.runs import conf_files, evaluation
from unfolded.runs.exporting import export_tables
from unfolded.runs.plotting import plot_command
from unfolded.runs.sweeps.score import score
from unfolded.runs.training_plan import plan_of
from unfolded.system import System

TABLE = random_table(0, 8, 2, 4, layers=2)
SHARED = {"antennas": 12, "users": 3, "qam": 16, "layers": 4, "seed": 5, "device": "nowhere"}
SHARED |= {"snr_db": 3, "ebn0_db": -4, "impairments": {"evm": 0.3}, "channel": "kronecker"}
SHARED |= {"model": "oampnet2", "branches": 2, "paths": 2}
EVALUATE = SHARED | {"table": random_table(1, 8, 2, 4, layers=2), "labels": ["mine"]}
EVALUATE |= {"detectors": "zf", "target_ber": 0.02, "target_ser": 0.02}
TRAIN = SHARED | {"estimator": "backprop", "loss": "mse", "optimizer": "sgd", "preset": "quick"}
TRAIN |= {"priors": True, "mixture": "small", "share_rho": True, "learn": ["rho"], "rounds": 1}
TRAIN |= {"init": TABLE, "tuning": {"epochs": 1}, "trainer": {"max_steps": 3}}
TRAIN |= {"target_ber": 1e-4, "code_rate": 0.5, "by_snr": False, "inverses": 2}
# These have tests of their own. They say where results go, or what effort or risk is allowed.
ELSEWHERE = {"output_dir", "output", "overwrite", "logger", "callbacks", "study", "mismatch"}
ELSEWHERE |= {"budget", "detector", "preset", "tuning"}

SYSTEM = {"antennas": 8, "users": 2, "qam": 4}
ONE = {"table": TABLE, "detectors": "learned", "snr_db": 0}
STUDIES = {
    "ber": ONE,
    "layers": ONE,
    "cost": ONE,
    "depth": ONE | {"study.layers": [2]},
    "quantization": {
        "table": TABLE,
        "study.bits": [4],
        "study.signal_bits": [],
        "snr_db": "-6:3:12",
    },
    "penalties": SYSTEM | {"study.rho": [4], "study.alpha": [1], "snr_db": 0},
    "convergence": SYSTEM | {"study.rho": [4], "study.alpha": [1], "study.iterations": 2},
    "paper_ber": {"study.users": [16], "study.qams": [4], "detectors": "learned", "snr_db": -6},
    "stress": {"table": TABLE, "study.systems": 1, "study.impaired": 0, "study.symbols": 256},
}
# Sionna takes seconds for each run, so these are held to what they refuse.
CODED = {
    "coded": {"target_ber", "target_ser"},
    "slot": {"target_ber", "target_ser"},
    "slot_stress": {"target_ber", "target_ser", "channel", "antennas", "users", "qam", "ebn0_db"},
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def keys_of(command):
    return conf_files.read(conf_files.CONF / f"{command}.yaml").keys() - ELSEWHERE


def ignored(outcome, usual, values, keys):
    """The keys under which the outcome is the usual one."""
    expected, found = outcome(**usual), []
    for key in sorted(keys):
        try:
            replaced = {"snr_db": None} if key == "ebn0_db" else {}
            found += [key] * (outcome(**usual | replaced | {key: values[key]}) == expected)
        except UnfoldedError as error:
            assert ". " in str(error), key  # A cause, and a remedy.
    return found


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
@pytest.mark.parametrize("study", STUDIES)
def test_each_key_of_a_study(study, capsys, monkeypatch):
    module = importlib.import_module(f"unfolded.evaluation.studies.{study}")
    for name in {"plot_curves", "_plot", "save_figure"} & vars(module).keys():  # They are slow.
        monkeypatch.setattr(module, name, lambda *_, **__: None)

    if study == "cost":  # Or else no two outcomes would be the same.
        monkeypatch.setattr(module, "_timed", lambda *_: (1.0, True))

    def outcome(**keys):
        budget = {"max_bits": 2e4 if study == "quantization" else 500, "min_channels": 32}
        capsys.readouterr()
        rows = unfolded.evaluate(study=study, budget=budget, preset=TINY, **keys)
        assert all({"channel", "snr_db", "ebn0_db", "user_snr_db"} <= row.keys() for row in rows)
        return rows, capsys.readouterr().out

    assert ignored(outcome, STUDIES[study], EVALUATE, keys_of("evaluate")) == []


@pytest.mark.parametrize("study", CODED)
def test_the_keys_that_a_coded_study_cannot_honour(study):
    assert set(conf_files.options("study")) == STUDIES.keys() | CODED.keys()
    for key in CODED[study]:
        with pytest.raises(UnfoldedError, match=f"study={study} does not use {key}"):
            unfolded.evaluate(study=study, **{key: EVALUATE[key] if key != "qam" else 64})


def test_keys_that_depend_on_the_model_or_only_set_the_effort(monkeypatch):
    monkeypatch.setattr(evaluation, "_run", lambda plan: [])
    other = OAMPNet2().table(OAMPNet2().starts(System(8, 2, 4), 2, 10.0, 1, None)[0], SYSTEM)
    for keys, message in (
        ({"study": {"name": "quantization", "signal_bits": [8]}, "table": other}, "no bit-true"),
        ({"study": "quantization", "table": [TABLE, TABLE]}, "one table"),
        ({"study": "depth", "table": TABLE}, "Add that depth"),
        ({"study": "stress", "users": 4}, "does not use users"),
        ({"mismatch": True}, "Give table"),
    ):
        with pytest.raises(UnfoldedError, match=message):
            unfolded.evaluate(**keys)
    with pytest.warns(UnfoldedWarning, match="does not use preset"):
        unfolded.evaluate(study="penalties", preset="thorough")
    with warnings.catch_warnings(action="error", category=UnfoldedWarning):
        assert unfolded.evaluate(study="penalties") == []


@pytest.mark.parametrize(
    ("target", "needed"), [("{}", 2), ("target_ber: 0.01", 1), ("target_ser: 0.01", 2)]
)
def test_the_score_of_a_sweeps_job_is_at_its_target(target, needed):
    rows = [{"snr_db": snr, "ber": 0.1 ** (snr + 1), "ser": 0.1**snr} for snr in range(4)]
    Path("results.csv").write_text(csv_text(rows), "utf-8")
    Path("evaluation.yaml").write_text(target, "utf-8")
    assert score("evaluate", Path(), at_given_snrs=False) == pytest.approx(needed)


def test_each_key_of_training():
    def outcome(**keys):
        plan = plan_of(keys)
        tasks = [
            (t.link, t.model.name, vars(t.model), t.settings, t.ablation, t.aim) for t in plan.tasks
        ]
        return replace(plan, settings=None, tasks=tasks, method=plan.method.keys)

    usual = {"antennas": 8, "users": 2, "qam": 4, "layers": 2}
    assert outcome(**usual) == outcome(**usual)
    assert ignored(outcome, usual, TRAIN, keys_of("train") | {"preset", "tuning"}) == []


@pytest.mark.parametrize("limit", [90, "90", "1:30", "00:01:30", {"hour": 1}])
def test_a_time_limit_in_another_form_is_refused(limit):
    with pytest.raises(UnfoldedError, match="DD:HH:MM:SS"):
        plan_of({"antennas": 2, "trainer": {"max_time": limit}})


def test_each_key_of_a_plot():
    def outcome(**keys):
        plot_command(output="t.tex", overwrite=True, **keys)
        return Path("t.tex").read_text("utf-8")

    for name, first in (("a.csv", 0.1), ("b.csv", 0.2)):
        points = [(d, snr, first / 10**snr) for d in "de" for snr in range(4)]
        rows = [
            {"detector": d, "snr_db": snr, "ber": ber, "ser": 2 * ber} for d, snr, ber in points
        ]
        rows = [row | {"ber_low": row["ber"], "ber_high": row["ber"]} for row in rows]
        Path(name).write_text(csv_text(rows), "utf-8")
    values = {"results": "b.csv", "x": "ber", "y": "ser", "labels": ["mine"]}
    values |= {"where": {"detector": "d"}, "target_ber": 0.01, "target_ser": 0.01}
    values["names"] = {"d": "Proposed"}
    for usual in ({"results": "a.csv"}, {"results": "a.csv", "y": "ber"}):
        assert ignored(outcome, usual, values, keys_of("plot")) == []


def test_each_key_of_an_export():
    def outcome(**keys):
        export_tables(output="out.json", overwrite=True, **keys)
        return Path("out.json").read_text("utf-8")

    TABLE.save("a.json")
    EVALUATE["table"].save("b.json")
    values = SHARED | {"table": "b.json", "name": "other", "format": "csv", "bits": 4}
    values |= {"library": True, "golden": 2, "word_length": 9, "by_snr": False}
    values["model"] = conf_files.option("model", "adaptive")
    assert ignored(outcome, {"table": "a.json"}, values, keys_of("export")) == []
