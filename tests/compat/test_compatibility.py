"""What earlier releases wrote or offered keeps working."""

import importlib
import importlib.util
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose
from support import QUICK_BUDGET, QUICK_PRESET, QUICK_TRAINING, QUICK_TUNING, ROOT, TINY_RUN

import unfolded
from unfolded import AdaptivePSADMM, Table
from unfolded.compat.paths import MOVED
from unfolded.detectors.base import Entry
from unfolded.detectors.linear import ZF
from unfolded.models.oampnet2 import OAMPNet2

FIXTURES = ROOT / "tests/fixtures"
pytestmark = [
    pytest.mark.filterwarnings("ignore:unfolded.* was renamed:FutureWarning"),
    pytest.mark.usefixtures("shortcuts"),
]


def test_the_version_is_above_every_release_that_compat_knows():
    sources = " ".join(path.read_text("utf-8") for path in ROOT.glob("unfolded/compat/*.py"))
    known = [*MOVED, *re.findall(r"[Rr]elease (\d+\.\d+)", sources)]

    def major_and_minor(version):
        return [int(number) for number in version.split(".")[:2]]

    assert major_and_minor(unfolded.__version__) > max(map(major_and_minor, known))


OLD_IMPORTS = """
import unfolded.tables.table, unfolded.training.estimators
for _ in range(2):
    from unfolded.table import Table
    from unfolded.training.estimators import Batch
assert Table is unfolded.Table and Batch is unfolded.training.estimators.Minibatch
"""


def test_an_old_import_path_warns_once_with_the_new_name_at_the_users_line():
    command = [sys.executable, "-W", "always::FutureWarning", "-c", OLD_IMPORTS]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert re.findall(r"(\S+): FutureWarning: (unfolded\S+) .* Use (\S+)\.", printed) == [
        ("<string>:4", "unfolded.table", "unfolded.tables.table"),
        (
            "<string>:5",
            "unfolded.training.estimators.Batch",
            "unfolded.training.estimators.Minibatch",
        ),
    ]


def test_released_import_paths():
    names = {
        "": "Table pretrained PSADMM QAM Detector Observation Channel UnfoldedError __version__",
        ".export": "export collect quantize",
        ".sionna": "Detector",
        ".table": "Readout Table",
        ".detectors.theory": "Conditions augmented_lagrangian conditions descent_constant "
        "iteration_bound multiplications objective residual",
        ".link.file_model": "FileChannels",
        ".cli.sweep": "Merge",
        ".training.recipe": "Recipe",
        ".models.ps_admm.model": "PenaltySharing",
    }
    for module, listed in names.items():
        assert set(listed.split()) <= set(dir(importlib.import_module(f"unfolded{module}")))


def test_each_module_and_config_target_of_release_0_4_is_still_found():
    for path in (FIXTURES / "release-0.4-paths.txt").read_text("utf-8").split():
        if "optuna" not in path or importlib.util.find_spec("optuna"):
            assert pkgutil.resolve_name(path)
    from unfolded.cli.train import main
    from unfolded.models.adaptive import guard, integer
    from unfolded.models.adaptive.detector import AdaptivePSADMM as Released

    from unfolded.training.estimators import Batch, Minibatch

    assert (Released, Batch, main) == (AdaptivePSADMM, Minibatch, unfolded.cli.main.train)
    assert guard.WEIGHTS and integer.Format


def test_a_sweep_that_release_0_4_left_unfinished_resumes(cli):
    shutil.copytree(FIXTURES / "release-0.4-runs/sweep", "sweep")
    keys = ["model=detnet", "model.hidden=1", "model.memory=1", "antennas=2", "layers=1", "qam=4"]
    printed = cli("train", "-m", *keys, "seed=0,1", *QUICK_PRESET, "output_dir=sweep")
    assert printed.count("has finished before") == printed.count("Resuming") == 1
    assert "| 0/12" not in printed and Path("sweep/sweep.csv").exists()


@pytest.mark.parametrize(("epochs", "is_kept"), [(3, True), (4, False)])
def test_its_finished_job_counts_only_if_the_config_files_are_unchanged(
    cli, refusal, epochs, is_kept
):
    shutil.copytree(FIXTURES / "release-0.4-runs/sweep", "sweep")
    keys = ["model=detnet", "model.hidden=1", "model.memory=1", "antennas=2", "layers=1", "qam=4"]
    then = yaml.safe_load(cli("train", *keys, *QUICK_PRESET, "--cfg=job"))
    then["preset"]["epochs"] = epochs
    then["model"]["_target_"] = "unfolded.models.detnet.DetNet"
    then["hydra"] = {"callbacks": {"merge": {"_target_": "unfolded.cli.sweep.Merge"}}}
    del then["by_snr"]
    Path("sweep/multirun.yaml").write_text(yaml.safe_dump(then), "utf-8")
    command = ["train", "-m", *keys, "seed=0,1", *QUICK_PRESET, "output_dir=sweep"]
    if is_kept:
        assert "has finished before" in cli(*command)
    else:
        assert "had other settings" in refusal(*command)


def test_its_evaluation_resumes_with_the_detectors_that_it_began_with(cli, rows):
    shutil.copytree(FIXTURES / "release-0.4-runs/paper", "o")
    budget = ["budget.max_bits=1e5", "budget.min_channels=16", "budget.target_errors=1e6"]
    assert "Resuming" in cli(
        "evaluate", "users=16", "snr_db=6", *budget, *QUICK_TUNING, "output_dir=o"
    )
    names = [row["detector"] for row in rows("o/results.csv")]
    assert names == ["learned", "fixed", "fixed_same_depth", "mmse"]


def test_no_count_of_its_tuned_baseline_is_added_to_todays(cli, rows):
    shutil.copytree(FIXTURES / "release-0.4-runs/tuned", "o")
    keys = ["antennas=8", "users=4", "detectors=[adaptive,fixed]", "snr_db=12"]
    keys += [*QUICK_BUDGET, *QUICK_TUNING]
    assert "Resuming" in cli("evaluate", *keys, "output_dir=o")
    cli("evaluate", *keys, "output_dir=new")
    assert rows("o/results.csv") == rows("new/results.csv")


def test_a_model_with_the_released_members_for_branches_still_gets_them():
    class Branching(OAMPNet2):
        has_branches = True

        def with_branches(self, branches):
            (other := Branching()).branches = branches
            return other

    table = unfolded.train(**TINY_RUN, model=Branching(), branches=3)
    assert table.training["branches"] == 3


@pytest.mark.parametrize("run", ["version-1-run", "release-0.3-run"])
def test_a_run_that_an_earlier_release_left_unfinished_resumes(cli, rows, run):
    shutil.copytree(FIXTURES / run, "run")
    arguments = [*QUICK_TRAINING, "preset.epochs=12", "preset.steps_per_epoch=15", "output_dir=run"]
    printed = cli("train", *arguments)
    assert "Resuming" in printed
    assert "| 0/180" not in printed
    assert rows("run/metrics.csv")[-1]["step"] == "180"


@pytest.mark.parametrize("name", ["config", "evaluation"])
def test_configs_that_release_0_1_saved_run_again(cli, name):
    config = [f"--config-path={ROOT}/tests/fixtures/version-1-configs", f"--config-name={name}"]
    cli(
        {"config": "train", "evaluation": "evaluate"}[name], "-m", *config, "seed=1", "output_dir=o"
    )
    assert [path.name for path in Path().iterdir()] == ["o"]
    assert Path(f"o/0/{name}.yaml").exists()
    assert Path("o/sweep.csv").exists()


def test_a_users_preset_may_build_on_a_schema(cli):
    Path("mine/preset").mkdir(parents=True)
    Path("mine/preset/short.yaml").write_text(
        "defaults:\n  - /schema/Recipe@_here_\n  - _self_\nepochs: 2\n", "utf-8"
    )
    printed = cli("train", "--config-dir=mine", "preset=short", "--cfg=job")
    assert "epochs: 2\n" in printed
    assert "batch_symbols: 4096" in printed


@pytest.mark.parametrize("branches", [1, 4])
def test_a_table_of_release_0_2_gives_what_it_gave(branches):
    stored = np.load(FIXTURES / "version-2-results.npz")
    detector = AdaptivePSADMM(Table.load(FIXTURES / "version-2.json"), branches)
    for dtype, tolerance in (("c16", 1e-9), ("c8", 2e-3)):
        arguments = stored["r"].astype(dtype), stored["h"].astype(dtype), 0.5, 16
        assert_allclose(detector(*arguments), stored[f"t{branches}"], atol=tolerance)
        assert_allclose(detector.llr(*arguments), stored[f"llr{branches}"], tolerance, tolerance)


def test_its_golden_vectors_stay_the_same(cli):
    stored = np.load(FIXTURES / "version-2-results.npz")
    cli("export", f"table={FIXTURES}/version-2.json", "qam=16", "golden=2", "output=g")
    assert {path.name: path.read_bytes() for path in Path("g").glob("*.hex")} == {
        name: stored[name].tobytes() for name in stored if name.endswith(".hex")
    }


def test_an_adaptive_run_that_release_0_2_left_unfinished_resumes(cli, rows):
    shutil.copytree(FIXTURES / "version-2-run", "run")
    printed = cli("train", "model=adaptive", *QUICK_TRAINING, "output_dir=run")
    assert "Resuming" in printed
    assert "| 0/12" not in printed
    assert rows("run/metrics.csv")[-1]["step"] == "12"


def test_a_subclass_still_decides_its_experiment(capsys):
    class Mine(OAMPNet2):
        rivals = ("zf",)

        def yardsticks(self, link, layers, tune):
            return [Entry(ZF(link.order), "my yardstick", {})]

    table = unfolded.train(**TINY_RUN, model=Mine())
    assert "my yardstick" in capsys.readouterr().out
    rows = unfolded.evaluate(table, model=Mine(), snr_db=9, budget={"max_bits": 1e4})
    assert [row["detector"] for row in rows] == ["learned", "zf"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("signed", "with_fingerprint"),
        ("held", "frozen_values"),
        ("inert", "unused_parameters"),
        ("yardsticks", "training_baselines"),
    ],
)
def test_a_renamed_method_is_called_and_overridden_under_either_name(old, new):
    def subclass(base, name, mark):
        def method(self):
            return [*getattr(super(cls, self), name)(), mark]

        return (cls := type("Mine", (base,), {name: method}))

    def results(model):
        return [getattr(model, name)() for name in (old, new)]

    first = type("First", (OAMPNet2,), {new: lambda self: [1]})
    assert results(subclass(subclass(first, old, 2), new, 3)()) == [[1, 2, 3]] * 2
    mixin = type("Mixin", (), {old: lambda self: "mixin"})
    assert results(type("Mixed", (mixin, first), {})()) == ["mixin"] * 2
    setattr(decorated := type("Decorated", (first,), {}), old, lambda self: "class")
    assert results(decorated()) == ["class"] * 2
    setattr(patched := first(), old, lambda: "instance")
    assert results(patched) == ["instance"] * 2


def test_a_shipped_tables_name_still_gives_the_one_of_10_layers(cli):
    cli("export", "model=adaptive", "name=general", "output=t.mat")
    assert Table.load("t.mat").layers == 10


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_a_guarded_table_of_release_0_3_gives_what_it_gave(dtype):
    table = Table.load(FIXTURES / "release-0.3-guarded.json")
    then = np.load(FIXTURES / "release-0.3-results.npz")
    r, h = then["r"].astype(dtype), then["h"].astype(dtype)
    for paths in (0, 3, 8, 16):
        detector = AdaptivePSADMM(table, paths=paths, qam=64)
        for prior in (None, then["prior"]):
            expected = then[f"llr_{paths}_{prior is not None}"]
            assert_allclose(detector.llr(r, h, 2.0, prior=prior), expected, rtol=5e-3, atol=5e-3)
    assert list(AdaptivePSADMM(table, trainable=True).raw.shape) == then["raw_shape"].tolist()
