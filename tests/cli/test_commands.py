import io
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from support import QUICK_BUDGET, QUICK_PRESET, QUICK_TRAINING, QUICK_TUNING, gaussian, random_table

from unfolded import Table
from unfolded.evaluation.plots import draw_curves
from unfolded.figures import literal, new_figure, render

with_shortcuts = pytest.mark.usefixtures("shortcuts")  # The main job runs without them.


def check_plots(learning, penalties, table, metrics):
    *starts, fixed, mmse = learning.axes[1].lines
    assert fixed.get_label().startswith("fixed PS-ADMM") and mmse.get_label() == "MMSE"
    shown = sorted(y for line in starts for y in line.get_ydata())
    assert shown == sorted(float(row["needed_snr_db"]) for row in metrics)
    _, second, limit = penalties.axes[1].lines
    assert second.get_ydata() == pytest.approx(table.alpha[1:, 1] / (4 * table.rho[1:]))
    assert list(limit.get_ydata()) == [1, 1]
    assert render(penalties, "pdf").startswith(b"%PDF")


def test_train_evaluate_export(drawn, cli, refusal, rows):
    assert "fixed PS-ADMM, tuned" in cli("train", *QUICK_TRAINING, "output_dir=t")
    names = {path.name for path in Path("t").iterdir()}
    assert names >= {"last.ckpt", "metrics.csv", "config.yaml", "learning.png", "table.png"}
    table = Table.load("t/table.json")
    check_plots(*drawn, table, rows("t/metrics.csv"))
    assert "exists" in refusal("train", *QUICK_TRAINING, "output_dir=t")
    cli("train", *QUICK_TRAINING, "output_dir=t", "overwrite=true")
    assert Table.load("t/table.json") == table

    cli("export", "table=t/last.ckpt", "output=t.csv")
    assert (Table.load("t.csv").alpha == table.alpha).all()

    printed = cli("evaluate", "table=t.csv", *QUICK_BUDGET, *QUICK_TUNING, "output_dir=e")
    assert "gain of learned" in printed
    results = rows("e/results.csv")
    detectors = {row["detector"] for row in results}
    assert detectors == {"learned", "fixed", "fixed_same_depth", "admm", "mmse"}
    lowest = min(float(row["snr_db"]) for row in results)
    assert len({row["bits"] for row in results if float(row["snr_db"]) == lowest}) == 1
    for row in results:
        assert float(row["ber_low"]) <= float(row["ber"]) < float(row["ber_high"])
        assert ("tuned" in row["label"]) == row["detector"].startswith("fixed")
    assert {p.name for p in Path("e").iterdir()} == {
        "ber.png",
        "ber.pdf",
        "results.csv",
        "summary.csv",
        "evaluation.yaml",
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train userz=4", "no key userz"),
        ("train users=four", "four"),
        ("train antennas=4 users=8", "exceeds"),
        ("train qam=32", "4, 16, 64, 256"),
        ("train antennas=1025", "1 to 1024"),
        ("train layers=201", "1 to 200"),
        ("train channel=foggy", "umi\nSee --help"),
        ("train channel=file", "channel.path"),
        ("train channel=kronecker channel.correlation=2", "channel.correlation"),
        ("train estimator.pairs=0", "estimator.pairs"),
        ("train device=abacus", "device=cpu"),
        ("train init=t.json qam=4", "16-QAM"),
        ("train output_dir=t.json/below", "Cannot write"),
        ("evaluate table=t.json users=5", "another system"),
        ("evaluate table=none.json", "No such file"),
        ("evaluate antennas=64 users=32", "unfolded-train antennas=64"),
        ("evaluate detectors=[magic]", "no detector named magic"),
        ("evaluate detectors=[ml]", "at most 4 users"),
        ("evaluate snr_db=[nan]", "snr_db"),
        ("evaluate snr_db=0:-2:20", "FIRST:STEP:LAST"),
        ("evaluate snr_db=3 ebn0_db=3", "one of them"),
        ("evaluate antennas=64 users=32", "model=adaptive"),
        ("evaluate qam=[4,16] detectors=fixed", "model=adaptive"),
        ("evaluate branches=4", "model=adaptive"),
        ("evaluate table=t.json model=adaptive", "for the model ps_admm"),
        ("evaluate study=slot channel=rayleigh detectors=mmse", "channel=umi"),
        ("evaluate budget.target_errors=1.5", "whole number"),
        ("train --antennas 64", "use antennas=64"),
        ("train --output-dir=x", "use output_dir=x"),
        ("train +antenas=64", "Did you mean antennas?"),
        ("train preset.epoch=3", "Did you mean preset.epochs?"),
        ("train +preset.epoch=3", "Did you mean epochs?"),
        ("train tuning.epochs=0", "Error: tuning.epochs=0"),
        ("evaluate tuning.epochs=0", "Error: tuning.epochs=0"),
        ("train preset.epochs=0", "Error: preset.epochs=0"),
        ("train qam=1024", "model=adaptive"),
        ("train mixture=small", "model=adaptive"),
        ("train model._target_=no.Such", "cannot be imported"),
        ("train +trainer.num_nodes=2", "torchrun or srun"),
        ("train +trainer.max_epochs=2", "preset.epochs"),
        ("train +trainer.precision=16", "32, 32-true, 64"),
        ("export table=t.json output=t.csv library=true", "C header"),
        ("export table=t.json output=g golden=3 word_length=3", "word_length"),
    ],
)
@with_shortcuts
def test_bad_input_gets_one_message_and_writes_nothing(refusal, table, arguments, message):
    if "study=slot" in arguments:
        pytest.importorskip("sionna")
    table.save("t.json")
    assert message in refusal(*arguments.split())
    assert [path.name for path in Path().rglob("*") if path.is_file()] == ["t.json"]


@with_shortcuts
def test_a_point_stops_at_its_errors_or_its_budget(cli, rows):
    budget = ["budget.target_errors=50", "budget.min_channels=10", "budget.max_bits=1e5"]
    system = ["antennas=8", "users=2", "detectors=[mmse,admin]", "+detector.admin.beta=7"]
    cli("evaluate", *system, *budget, "snr_db=[0,40]", "output_dir=o")
    noisy, clean, tuned, _ = rows("o/results.csv")
    assert noisy["channels"] == "10"
    assert 1e5 <= int(clean["bits"]) < 1.01e5
    assert float(clean["ber"]) == 0 < float(clean["ber_high"])
    assert tuned["parameters"].startswith("beta=7 gamma=")


@with_shortcuts
def test_a_file_keeps_its_split_and_another_channel_draws_a_warning(cli, rows):
    np.save("h.npy", gaussian(np.random.default_rng(0), 20, 8, 4))
    file = ["channel=file", "channel.path=h.npy"]
    cli("train", *file, "channel.split=[0.8,0.1,0.1]", "layers=2", *QUICK_PRESET, "output_dir=t")
    assert Table.load("t/table.json").training["channel"]["blocks"]["test"] == [18, 20]
    evaluate = [
        "evaluate",
        "table=t/table.json",
        "detectors=[learned]",
        "snr_db=[9]",
        *QUICK_BUDGET,
    ]
    assert "Warning" not in cli(*evaluate, *file, "output_dir=same")
    assert rows("same/results.csv")[0]["channels"] == "2"
    assert "trained on file channels" in cli(*evaluate, "output_dir=other")


SMALL = ["antennas=8", "users=4", *QUICK_PRESET]


def run_study(cli, rows, name, *arguments):
    cli("evaluate", f"study={name}", *arguments, *QUICK_BUDGET, "output_dir=o")
    assert Path(f"o/{name}.png").read_bytes().startswith(b"\x89PNG")
    return rows("o/results.csv")


@with_shortcuts
def test_paper_ber(drawn, cli, rows):
    results = run_study(cli, rows, "paper_ber", "study.users=[16]", "study.qams=[4]", "snr_db=[-2]")
    ber = {row["detector"]: float(row["ber"]) for row in results}
    assert len(ber) == 12
    assert ber["bound"] < ber["mmse"]
    assert ber["learned"] < ber["zf"]


@with_shortcuts
def test_penalties(drawn, cli, rows):
    results = run_study(cli, rows, "penalties", *SMALL, "study.rho=[4,8]", "study.alpha=[0,6]")
    assert [row["detector"] for row in results] == [
        "rho=4 alpha=0",
        "rho=8 alpha=0",
        "rho=8 alpha=6",
    ]
    assert float(results[2]["iterations"]) < float(results[1]["iterations"])


@with_shortcuts
def test_convergence(drawn, cli, rows):
    results = run_study(cli, rows, "convergence", *SMALL, "study.rho=[8]", "study.alpha=[4]")
    last = {row["start"]: float(row["residual"]) for row in results}
    assert len(last) == 4
    assert max(last.values()) < 1e-5 < float(results[0]["residual"])


@with_shortcuts
def test_depth(drawn, cli, rows):
    results = run_study(cli, rows, "depth", *SMALL, "study.layers=[1,3]")
    assert [row["source"] for row in results] == ["trained", "tuned"] * 2 + [""]
    assert [int(row["multiplications"]) for row in results[:4]] == [141, 141, 232, 189]


@with_shortcuts
def test_quantization(drawn, cli, rows):
    results = run_study(cli, rows, "quantization", "users=32", "study.bits=[2,16]")
    loss = {row["detector"]: row["loss_db"] for row in results}
    assert abs(float(loss["16 bits"])) < 0.02
    assert float(loss["2 bits"] or "inf") > 0.02


@with_shortcuts
def test_spellings(cli, rows):
    system = ["antennas=8", "users=2", "detectors=mmse", "budget.target_errors=1e2", *QUICK_BUDGET]
    cases = {
        "qam=QPSK snr_db=10": (4, [10]),
        "qam=16QAM snr_db=0:2:4": (16, [0, 2, 4]),
        "qam=64-qam snr_db=[10, 12]": (64, [10, 12]),
        "qam=16 ebn0_db=1": (16, [1 + 10 * np.log10(2 * 4)]),
    }
    for words, (qam, snrs) in cases.items():
        printed = cli("evaluate", *system, *words.split(), "output_dir=o", "overwrite=true")
        assert [(int(r["qam"]), float(r["snr_db"])) for r in rows("o/results.csv")] == [
            (qam, s) for s in snrs
        ]
    assert "= Eb/N0 + 9.03 dB" in printed
    assert float(rows("o/results.csv")[0]["ebn0_db"]) == 1


@pytest.mark.parametrize(
    "name", ["été", "信道", "my runs", "it's", "[1]", "a=b", "a,b", "(1)", "007"]
)
@with_shortcuts
def test_paths_work_as_typed(cli, table, name):
    table.save(f"{name}/table.json")
    np.save(f"{name}/{name}.npy", gaussian(np.random.default_rng(0), 20, 12, 6))
    paths = f"table={name}", f"channel.path={name}/{name}.npy", f"output_dir={name}"
    cli("evaluate", *paths, "detectors=learned", "snr_db=9", *QUICK_BUDGET)
    cli("export", f"table={name}", f"output={name}.csv")
    assert Path(name, "results.csv").exists()
    assert Table.load(f"{name}.csv") == table


@with_shortcuts
def test_a_tilde_is_the_home_folder(cli, table, monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    table.save("~/t.json")
    cli("export", "table=~/t.json", "output='~/q.csv'")
    assert [path.name for path in Path().iterdir()] == ["home"]
    assert Table.load("home/q.csv") == table


@pytest.mark.parametrize("command", ["train", "evaluate", "export"])
@with_shortcuts
def test_help_explains_every_key_within_80_columns(cli, command):
    text = cli(command, "--help")
    assert "schema" not in text
    assert max(map(len, text.splitlines())) <= 80
    assert not re.search(r"(?m)^  [\w.]+=\S*\n(?!   )", text)


@with_shortcuts
def test_output_fits_80_columns_and_explains_a_point_without_errors(cli):
    names = "detectors=[learned,fixed,fixed_same_depth,mmse,zf,bound]"
    printed = cli(
        "evaluate", "users=16", names, "snr_db=[4,30]", *QUICK_BUDGET, *QUICK_TUNING, "output_dir=o"
    )
    assert max(map(len, printed.splitlines())) <= 80
    assert "no errors in 24,576 bits" in printed


def test_long_titles_wrap_and_a_label_with_an_underscore_stays():
    figure, (panel,) = new_figure()
    row = {"detector": "a", "snr_db": 0, "ber": 0.1, "ber_low": 0.1, "ber_high": 0.1}
    draw_curves(panel, [row], {"a": "_mine"})
    assert [text.get_text()[-5:] for text in figure.legend().get_texts()] == ["_mine"]
    assert max(map(len, literal("x" * 150).splitlines())) < 60


@with_shortcuts
def test_both_models_and_several_branch_counts_on_a_changing_schedule(cli, rows):
    random_table(0, 12, 6, 16, 10).save("t.json")
    common = ["snr_db=16", *QUICK_BUDGET, "overwrite=true", "output_dir=o"]
    cli("evaluate", "table=t.json", "detectors=[ps_admm,adaptive]", "branches=[1,4]", *common)
    assert [r["detector"] for r in rows("o/results.csv")] == [
        "ps_admm",
        "adaptive_x1",
        "adaptive_x4",
    ]
    schedule = [
        "antennas=12",
        "users=[2,6]",
        "qam=[4,64]",
        "detectors=[learned,ep,vamp,mmse,bound]",
    ]
    cli("evaluate", "model=adaptive", *schedule, *common)
    learned, ep, vamp, mmse, bound = rows("o/results.csv")
    assert (learned["users"], learned["qam"]) == ("2/6", "4/64")
    assert 2 * 4 * 8 < int(learned["bits"]) / int(learned["channels"]) < 6 * 4 * 8
    for result in (learned, ep, vamp):
        assert float(bound["ber"]) < float(result["ber"]) < float(mmse["ber"])


@with_shortcuts
def test_the_signals_of_the_bit_true_model(drawn, cli, rows):
    options = [
        "model=adaptive",
        "antennas=16",
        "users=4",
        "study.bits=[]",
        "study.signal_bits=[6,14]",
    ]
    results = {
        r["detector"]: r for r in run_study(cli, rows, "quantization", *options, "snr_db=8:2:16")
    }
    assert abs(float(results["14-bit signals"]["loss_db"])) < 0.1
    assert float(results["6-bit signals"]["ber"]) >= float(results["float"]["ber"])
    assert float(results["14-bit signals"]["saturated_llr"]) > float(
        results["14-bit signals"]["saturated_z"]
    )


def test_the_main_job_runs_into_a_folder_with_a_greek_name_on_a_legacy_console(cli, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
        cli("train", *QUICK_TRAINING, "output_dir=ρ (old)")
        cli(
            "evaluate",
            "table=ρ (old)",
            "detectors=learned",
            "snr_db=9",
            *QUICK_BUDGET,
            "output_dir=ρ (old)",
        )
        cli("export", "table=ρ (old)", "output=ρ (old)/ρ.csv")
        console.flush()
    assert console.buffer.getvalue().decode().count("ρ (old)") >= 3
    assert Table.load("ρ (old)/ρ.csv") == Table.load("ρ (old)")


def test_help_ends_quietly_when_its_reader_has_left(cli, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w", encoding="utf-8") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert cli("evaluate", "--help") == ""
