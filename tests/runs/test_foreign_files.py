"""A run removes and replaces only what a run has written, and only once its keys are valid."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
from support import QUICK_BUDGET, TINY_RUN

import unfolded
from unfolded.runs import folder

QUICK = ["snr_db=8", *QUICK_BUDGET, "output_dir=o"]
EVALUATE = ["evaluate", "antennas=4", "detectors=mmse", *QUICK]
SWEEP = ["evaluate", "table=o/systems", "detectors=learned", *QUICK]
FIGURES = [f"{stem}.{kind}" for stem in ("ber", "depth", "layers") for kind in ("png", "pdf")]
EVALUATION = ["results.csv", "evaluation.yaml", "unfinished-evaluation.yaml", ".lock"]
NAMES = {
    "train": (
        partial(unfolded.train, **TINY_RUN),
        [
            *("table.json", "config.yaml", "unfinished-config.yaml", "last.ckpt", "metrics.csv"),
            *("learning.png", "learning.pdf", "table.png", "table.pdf", ".lock"),
            *("unfinished-loggers.json", "unfinished-rounds.json"),
        ],
    ),
    "ber": (
        partial(unfolded.evaluate, antennas=4, detectors="mmse"),
        [*EVALUATION, "summary.csv", "ber.png", "ber.pdf"],
    ),
    "depth": (
        partial(unfolded.evaluate, study="depth", antennas=4),
        ["depth.png", "tables/learned_3.json", "tables/fixed_30.json"],
    ),
}
pytestmark = pytest.mark.usefixtures("shortcuts")


def put(*names):
    for name in names:
        Path("o", name).parent.mkdir(parents=True, exist_ok=True)
        Path("o", name).write_text("mine: true", "utf-8")


def contents():
    return {path: path.read_bytes() for path in Path("o").rglob("*") if path.is_file()}


@pytest.fixture
def systems(cli, table):
    for users in (2, 3):
        replace(table, users=users).save(f"o/systems/{users}/table.json")


@pytest.mark.parametrize("kind", NAMES)
def test_a_foreign_file_under_a_name_that_the_run_needs_is_refused(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run, names = NAMES[kind]
    for name in names:
        put(name)
        with pytest.raises(unfolded.UnfoldedError, match="no run in that folder has written"):
            run(output_dir="o", overwrite=True)
        assert contents() == {Path("o", name): b"mine: true"}
        Path("o", name).unlink()


@pytest.mark.parametrize(
    "name", ["sweep.csv", "sweep.png", "multirun.yaml", "unfinished-sweep/overrides.json"]
)
def test_so_is_one_that_a_multirun_needs(refusal, name):
    put(name)
    assert "no run in that folder" in refusal(*EVALUATE, "users=1,2", "-m", "overwrite=true")
    assert contents() == {Path("o", name): b"mine: true"}


def test_foreign_files_outlive_each_kind_of_evaluation(cli, systems):
    cli(*SWEEP)
    system = next(Path("o/systems").glob("12x2-*")).relative_to("o")
    put("unfinished-points/notes.json", "unfinished-sweep/job-1.json", f"{system}/notes.txt")
    put("tables/mine_3.json", "report.txt", "7/evaluation.yaml", "7/results.csv", *FIGURES)
    foreign = {path: text for path, text in contents().items() if text == b"mine: true"}
    foreign |= {path: path.read_bytes() for path in Path("o").rglob("table.json")}
    cli(*SWEEP, "overwrite=true")
    for users in ("1,2", "3"):
        cli(*EVALUATE, "-m", f"users={users}", "overwrite=true")
    study = ["study=convergence", "study.rho=[8]", "study.alpha=[4]", "study.iterations=2"]
    cli("evaluate", "antennas=2", *study, "output_dir=o", "overwrite=true")
    assert len(foreign) == 15 and foreign.items() <= contents().items()
    assert [path.name for path in Path("o", system).iterdir()] == ["notes.txt"]
    assert not Path("o/summary.csv").exists()


def test_overwrite_leaves_no_earlier_system(cli, systems):
    cli(*SWEEP)
    cli(*SWEEP, "users=3", "overwrite=true")
    assert sorted(path.name[:4] for path in Path("o/systems").iterdir()) == ["12x3", "2", "3"]


def test_a_refused_multirun_removes_no_earlier_job(cli, refusal):
    cli(*EVALUATE, "-m", "users=1,2")
    before = contents()
    del before[Path("o/multirun.yaml")]  # Hydra writes it before any job.
    assert "qam=5" in refusal(*EVALUATE, "-m", "users=1,2", "qam=5", "overwrite=true")
    assert before.items() <= contents().items()


def test_an_overwrite_that_is_killed_after_its_marker_takes_no_old_counts(
    cli, systems, rows, monkeypatch
):
    cli(*SWEEP)
    old, write = rows("o/results.csv"), folder.write_atomic

    def write_and_die(path, content):
        write(path, content)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(folder, "write_atomic", write_and_die)
        cli(*SWEEP, "seed=1", "overwrite=true")
    assert "Resuming" in cli(*SWEEP, "seed=1", "overwrite=true")
    cli(*SWEEP, "seed=1", "output_dir=fresh")
    assert rows("o/results.csv") == rows("fresh/results.csv") != old


@pytest.mark.parametrize("sizes", [[], ["antennas=12", "users=2", "qam=16", "layers=5"]])
def test_a_figure_beside_a_sweep_is_not_taken_for_a_single_evaluations(
    cli, refusal, systems, sizes
):
    cli(*SWEEP, *sizes)
    put("ber.pdf")
    before = contents()
    assert "ber.pdf exists, and no run" in refusal(*EVALUATE, "overwrite=true")
    assert contents() == before


def test_an_edited_result_is_neither_replaced_nor_removed(cli, refusal, systems):
    cli(*EVALUATE)
    put("ber.pdf")
    assert "ber.pdf exists, and no run" in refusal(*EVALUATE, "overwrite=true")
    assert "ber.pdf is kept" in cli(*SWEEP, "overwrite=true")
    assert contents()[Path("o/ber.pdf")] == b"mine: true" and not Path("o/ber.png").exists()
    put(next(Path("o/systems").glob("12x3-*")).relative_to("o") / "ber.png")
    before = contents()
    assert "ber.png exists, and no run" in refusal(*SWEEP, "overwrite=true")
    assert contents() == before


def test_nor_is_an_edited_figure_of_a_multirun(cli, refusal):
    cli(*EVALUATE, "-m", "users=1,2")
    put("sweep.pdf")
    assert "sweep.pdf exists, and no run" in refusal(*EVALUATE, "-m", "users=1", "overwrite=true")


def test_notes_in_a_systems_folder_keep_no_stale_figure_alive(cli, systems):
    put("systems/12x9-16-QAM-5-layers-abcdef/notes.txt")
    cli(*EVALUATE)
    assert Path("o/ber.png").exists()
    cli(*SWEEP, "overwrite=true")
    assert not list(Path("o").glob("ber.*"))
