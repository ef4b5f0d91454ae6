"""The typed settings, and the marker that tells one run from another."""

import shutil
from dataclasses import fields
from pathlib import Path

import pytest
import yaml
from support import ROOT

import unfolded
from unfolded import UnfoldedError
from unfolded.runs import conf_files, evaluation, folder
from unfolded.runs.marker import VERSION, differences
from unfolded.runs.outputs import TRAINING, read_record
from unfolded.runs.settings import EvaluateSettings, TrainSettings
from unfolded.runs.training_plan import plan_of


@pytest.mark.parametrize("kind", [TrainSettings, EvaluateSettings])
def test_each_key_is_a_field_and_has_its_default_in_conf_alone(kind):
    assert {field.name for field in fields(kind)} - {"given"} == set(
        conf_files.command(kind.command)
    )
    assert [field.name for field in fields(kind) if hasattr(kind, field.name)] == []


def test_keys_are_converted_once_and_the_given_ones_are_known():
    keys = {"qam": "64-QAM", "users": ["2", 4.0], "snr_db": "0:3:6", "code_rate": "3/4"}
    settings = TrainSettings.of(keys | {"share_rho": "no", "impairments.evm": 0, "seed": None})
    assert (settings.qam, settings.users, settings.snr_db) == (64, [2, 4], [0, 3, 6])
    assert (settings.code_rate, settings.share_rho, settings.seed) == (0.75, False, 0)
    assert settings.given == {*keys, "share_rho", "impairments", "impairments.evm"}
    with pytest.raises(UnfoldedError, match=r"antennas is 2\.5\. It must be a whole number"):
        settings.with_keys({"antennas": 2.5})


def test_a_command_gives_the_same_keys_as_a_call(cli, monkeypatch):
    plans = []
    monkeypatch.setattr(evaluation, "_run", plans.append)
    cli("evaluate", "users=16", "seed=0", "impairments.evm=0", "output_dir=o")
    unfolded.evaluate(users=16, seed=0, impairments={"evm": 0}, output_dir="o")
    expected = {"users", "seed", "impairments", "impairments.evm", "output_dir"}
    assert [plan.settings.given for plan in plans] == [expected, expected]


def test_a_key_that_a_marker_lacks_counts_as_its_default():
    now = EvaluateSettings.of({"study": "slot"}).record()
    saved = yaml.safe_load(yaml.safe_dump(now))
    del saved["mismatch"], saved["detector"]["zf"], saved["study"]["rounds"]
    saved["study"]["_target_"] = "unfolded.evaluation.studies.slot.Slot"
    assert differences("evaluate", saved, now) == []
    now |= {"mismatch": True, "study": now["study"] | {"rounds": [2]}}
    assert sorted(differences("evaluate", saved, now)) == ["mismatch", "study.rounds"]


def test_an_old_marker_is_rewritten_in_todays_version_and_a_later_one_is_refused(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/version-1-run", run := Path(tmp_path, "run"))
    old = read_record(marker := run / TRAINING.marker)
    plan = plan_of({key: old[key] for key in ("antennas", "users", "layers", "preset", "tuning")})

    def resume(**changes):
        with folder.claim(run, TRAINING, plan.settings.record() | changes, plan.inputs) as claim:
            claim.is_finished = False
        return claim.is_resumed

    with pytest.raises(UnfoldedError, match=r"differs in seed\)"):
        resume(seed=1)
    assert resume() and read_record(marker)["marker_version"] == VERSION
    assert "Recipe" not in marker.read_text("utf-8")
    marker.write_text(yaml.safe_dump(read_record(marker) | {"marker_version": 99}), "utf-8")
    with pytest.raises(UnfoldedError, match=r"differs in marker_version\)"):
        resume()
