from pathlib import Path

import numpy as np
import pytest
from support import QUICK_BUDGET, QUICK_PRESET, QUICK_TRAINING, QUICK_TUNING, gaussian

from unfolded import Table


def test_train_evaluate_export(cli, refusal, rows):
    assert "fixed PS-ADMM, tuned" in cli("train", *QUICK_TRAINING, "output_dir=t")
    names = {path.name for path in Path("t").iterdir()}
    assert names >= {"last.ckpt", "metrics.csv", "config.yaml", "learning.png", "table.png"}
    table = Table.load("t/table.json")
    assert "exists" in refusal("train", *QUICK_TRAINING, "output_dir=t")
    cli("train", *QUICK_TRAINING, "output_dir=t", "overwrite=true")
    assert Table.load("t/table.json") == table

    cli("export", "table=t/last.ckpt", "output=t.csv")
    assert (Table.load("t.csv").alpha == table.alpha).all()

    printed = cli("evaluate", "table=t.csv", *QUICK_BUDGET, *QUICK_TUNING, "output_dir=e")
    assert "gain of learned" in printed
    results = rows("e/results.csv")
    assert {row["detector"] for row in results} == {"learned", "fixed", "fixed_same_depth", "mmse"}
    assert len({(row["snr_db"], row["bits"]) for row in results}) == len(
        {r["snr_db"] for r in results}
    )
    for row in results:
        assert float(row["ber_low"]) <= float(row["ber"]) < float(row["ber_high"])
        assert ("tuned" in row["label"]) == row["detector"].startswith("fixed")
    assert {p.name for p in Path("e").iterdir()} == {
        "ber.png",
        "ber.pdf",
        "results.csv",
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
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(refusal, table, arguments, message):
    table.save("t.json")
    assert message in refusal(*arguments.split())
    assert [path.name for path in Path().rglob("*") if path.is_file()] == ["t.json"]


def test_a_point_stops_at_its_errors_or_its_budget(cli, rows):
    budget = ["budget.target_errors=50", "budget.min_channels=10", "budget.max_bits=1e5"]
    system = ["antennas=8", "users=2", "detectors=[mmse,admin]", "+detector.admin.beta=7"]
    cli("evaluate", *system, *budget, "snr_db=[0,40]", "output_dir=o")
    noisy, clean, tuned, _ = rows("o/results.csv")
    assert noisy["channels"] == "10"
    assert 1e5 <= int(clean["bits"]) < 1.01e5
    assert float(clean["ber"]) == 0 < float(clean["ber_high"])
    assert tuned["parameters"].startswith("beta=7 gamma=")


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


def test_paper_ber(cli, rows):
    results = run_study(cli, rows, "paper_ber", "study.users=[16]", "study.qams=[4]", "snr_db=[-2]")
    ber = {row["detector"]: float(row["ber"]) for row in results}
    assert len(ber) == 12
    assert ber["bound"] < ber["mmse"]
    assert ber["learned"] < ber["zf"]


def test_penalties(cli, rows):
    results = run_study(cli, rows, "penalties", *SMALL, "study.rho=[4,8]", "study.alpha=[0,6]")
    assert [row["detector"] for row in results] == [
        "rho=4 alpha=0",
        "rho=8 alpha=0",
        "rho=8 alpha=6",
    ]
    assert float(results[2]["iterations"]) < float(results[1]["iterations"])


def test_convergence(cli, rows):
    results = run_study(cli, rows, "convergence", *SMALL, "study.rho=[8]", "study.alpha=[4]")
    last = {row["start"]: float(row["residual"]) for row in results}
    assert len(last) == 4
    assert max(last.values()) < 1e-5 < float(results[0]["residual"])


def test_depth(cli, rows):
    results = run_study(cli, rows, "depth", *SMALL, "study.layers=[1,3]")
    assert [row["source"] for row in results] == ["trained", "tuned"] * 2
    assert [int(row["multiplications"]) for row in results] == [141, 141, 232, 189]


def test_quantization(cli, rows):
    results = run_study(cli, rows, "quantization", "users=32", "study.bits=[2,16]")
    loss = {row["detector"]: row["loss_db"] for row in results}
    assert abs(float(loss["16 bits"])) < 0.02
    assert float(loss["2 bits"] or "inf") > 0.02
