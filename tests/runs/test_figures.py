"""From a sweep to a paper's figures and tables."""

import re
import statistics
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import (
    QUICK_BUDGET,
    QUICK_PRESET,
    QUICK_TUNING,
    TINY,
    TINY_RUN,
    bound_ber,
    fail_at,
)

import unfolded
import unfolded.runs.plotting  # Before the fixture that leaves figures blank, so that it renders.
from unfolded import System, Table, UnfoldedError
from unfolded.evaluation.result_files import read_rows
from unfolded.evaluation.studies.ber import Ber
from unfolded.files import csv_text
from unfolded.link.simulation import Link
from unfolded.models.oampnet2 import OAMPNet2
from unfolded.training.fixed import FixedTuner
from unfolded.training.preset import Preset

BUDGET = {"max_bits": 2e4, "min_channels": 16}
AWKWARD = ["10 layers, $5 & 100%", "_deep", "=1+1", "7"]
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("estimator", ["smoothed", "backprop", "batch"])
@pytest.mark.parametrize(("learned", "kept"), [("rho", "alpha"), ("alpha", "rho")])
def test_an_ablation_moves_one_penalty_and_keeps_the_other(learned, kept, estimator, monkeypatch):
    fixed = Table(8, 4, 16, [2.0] * 3, [[1.5, 2.0]] * 3)
    monkeypatch.setattr(FixedTuner, "__call__", lambda *_, **__: fixed)
    keys = TINY_RUN | {"preset": TINY | {"learning_rate": 0.3}, "snr_db": [14, 18]}
    table = unfolded.train(**keys, learn=[learned], estimator=estimator)
    assert_allclose(getattr(table, kept), getattr(fixed, kept), 1e-6)
    assert np.ptp(getattr(table, learned), axis=0).min() > 0.01
    assert table.training["learn"] == [learned]


def test_the_others_are_those_of_the_tuned_baseline_for_any_model():
    table = unfolded.train(**TINY_RUN, model="oampnet2", learn="gamma", snr_db=16)
    fixed = FixedTuner(Preset(**TINY_RUN["tuning"], learning_rate=0.15))(
        OAMPNet2(), Link(System(8, 4, 16)), 3, 16.0
    )
    assert_allclose(table.parameters["theta"], fixed.parameters["theta"], 1e-6)
    for keys, message in (({}, "rho, alpha"), ({"model": "detnet"}, "requires_grad_")):
        with pytest.raises(UnfoldedError, match=message):
            unfolded.train(**TINY_RUN, learn="gamma", **keys)


def test_a_mismatch_runs_only_on_request_and_is_marked(table):
    table.save("t.json")
    keys = {"users": 3, "detectors": "learned", "snr_db": 8, "budget": BUDGET}
    with pytest.raises(UnfoldedError, match="mismatch=true"):
        unfolded.evaluate("t.json", **keys)
    (row,), (edited,) = (
        unfolded.evaluate(own, mismatch=True, **keys) for own in ("t.json", replace(table, users=3))
    )
    assert row["ber"] == edited["ber"] > 0 and "trained_for" not in edited
    assert row["trained_for"] == "12x6" and row["label"].endswith("trained for 12x6")


@pytest.mark.parametrize(("rate", "target"), [("ber", 0.03), ("ber", 1e-4), ("ser", 0.01)])
def test_any_target_gives_the_snr_of_a_closed_form(rate, target):
    keys = {"antennas": 8, "users": 4, "qam": 4, "budget": {"max_bits": 200 / target}}
    unfolded.evaluate(**keys, detectors="bound", **{f"target_{rate}": target}, output_dir="o")
    (row,) = read_rows(Path("o/summary.csv"))
    assert bound_ber(row["required_snr_db"]) * (1 + (rate == "ser")) == pytest.approx(target, 0.25)


def test_the_depth_study_counts_each_baselines_multiplications():
    names = ["mmse", "gauss_seidel", "bound"]
    keys = {"detector": {"gauss_seidel": {"iterations": 2}}, "budget": BUDGET, "snr_db": 9}
    rows = unfolded.evaluate(study="depth", antennas=12, users=6, detectors=names, **keys)
    front = 12 * 36 / 2 + 12 * 6
    assert [row["multiplications"] for row in rows] == [front + 72 + 36, front + 2 * 36, None]


def test_labels_name_the_tables_and_stay_text(table):
    tables = {label: replace(table, rho=table.rho * (1 + i)) for i, label in enumerate(AWKWARD)}
    keys = {"detectors": "learned", "snr_db": [8, 10], "budget": BUDGET}
    rows = unfolded.evaluate(tables, **keys, output_dir="o")
    assert [row["detector"] for row in rows[::2]] == [row["label"] for row in rows[::2]] == AWKWARD
    assert rows[2]["ber"] == unfolded.evaluate(tables["_deep"], **keys)[0]["ber"]
    panel = unfolded.plot("o", y="ser", output="t.tex")
    assert [text.get_text() for text in panel.get_legend().get_texts()] == AWKWARD
    assert list(panel.lines[1].get_ydata()) == [row["ser"] for row in rows[2:4]]
    assert len({line.get_marker() for line in panel.lines}) == 4
    text = Path("t.tex").read_text("utf-8")
    assert all(name in text for name in (r"10 layers, \$5 \& 100\%", r"\_deep &", "=1+1 &"))


def curve(detector, needed, **columns):
    """It falls by a decade in 2 dB, and crosses 1e-3 at `needed`."""
    bers = {snr: 1e-3 * 10 ** ((needed - snr) / 2) for snr in range(8, 17)}
    return [
        {"detector": detector, "snr_db": snr, "ber": ber, "ber_low": ber, "ber_high": ber} | columns
        for snr, ber in bers.items()
    ]


@given(st.lists(st.floats(10, 14), min_size=2, max_size=5))
@settings(max_examples=5)
def test_seeds_are_drawn_as_their_mean_with_their_range(needed):
    rows = [r for i, snr in enumerate(needed) for r in curve("a", snr, users=4, training_seed=i)]
    panel = unfolded.plot(rows, x="users", y="required_snr_db", output="t.tex", overwrite=True)
    assert_allclose(panel.lines[0].get_xydata(), [[4, np.mean(needed)]])
    assert_allclose(panel.collections[0].get_segments()[0][:, 1], [min(needed), max(needed)])
    found = re.search(r"\$(\S+) \\pm (\S+)\$", Path("t.tex").read_text("utf-8")).groups()
    assert_allclose(
        np.array(found, float), [np.mean(needed), statistics.stdev(needed)], atol=0.0051
    )


def test_a_curve_joins_only_like_with_like():
    def drawn(systems, **keys):
        rows = [r for b, u, q in systems for r in curve("a", 8 + u, antennas=b, users=u, qam=q)]
        panel = unfolded.plot(rows, "users", ax=Figure().subplots(), **keys)
        return {line.get_label(): list(line.get_xdata()) for line in panel.lines}

    needed = {"y": "required_snr_db"}
    assert drawn([(4, 4, 16), (2, 2, 16)], **needed) == {"a": [2, 4]}
    systems = [(8, 2, 4), (8, 3, 4), (8, 4, 16)]
    assert drawn(systems, **needed) == {"a, 4-QAM": [2, 3], "a, 16-QAM": [4]}
    assert len(drawn(systems[:2], y="ber")) == 9
    assert drawn(systems[:2], y="ber", where={"snr_db": 10}) == {"a": [2, 3]}


def test_the_command_draws_several_runs_at_a_columns_width(cli, refusal):
    for name, needed in (("a", 11), ("b", 12)):
        Path(name).mkdir()
        Path(name, "results.csv").write_text(csv_text(curve("learned", needed, users=4)), "utf-8")
    keys = ["results=[a,b]", f"labels=[ours,'{AWKWARD[0]}']", "output=[f.pdf,f.svg,f.png]"]
    cli("plot", *keys)
    assert b"/MediaBox [ 0 0 250.56 " in Path("f.pdf").read_bytes()
    assert AWKWARD[0].replace("&", "&amp;") in Path("f.svg").read_text("utf-8")
    assert "overwrite=true" in refusal("plot", *keys)
    assert "Did you mean ber?" in refusal("plot", "results=a", "y=berr", "output=g.png")
    assert "output_dir of an evaluation" in refusal("plot", "results=c", "output=g.png")
    assert "Give 2 labels" in refusal("plot", "results=[a,b]", "labels=x", "output=g.png")


def test_a_sweep_is_evaluated_on_its_own_systems_resumes_and_exports(cli, refusal, monkeypatch):
    channel = ["channel=kronecker", "channel.correlation=0.2"]
    keys = ["antennas=8", "users=2,3", "seed=0,1", "layers=3", *channel, *QUICK_PRESET]
    cli("train", "-m", *keys, "preset.epochs=1", "preset.starts=1", "output_dir=s")
    keys = ["snr_db=6:4:18", "target_ber=0.01", *QUICK_BUDGET, *QUICK_TUNING]
    calls = fail_at(monkeypatch, Ber, "run", 2)
    with pytest.raises(SystemExit):
        cli("evaluate", "table=s", *keys, "output_dir=o")
    assert "(2 seeds)" in cli("evaluate", "table=s", *keys, "output_dir=o") and len(calls) == 3
    assert "overwrite=true" in refusal("evaluate", "table=s", *keys, "output_dir=o")
    summary = read_rows(Path("o/summary.csv"))
    names = ("learned", "fixed_tuned", "admm", "mmse")
    assert [(r["users"], r["detector"]) for r in summary] == [(u, n) for u in (2, 3) for n in names]

    cli("evaluate", "table=[s/2,s/3]", *channel, *keys, "output_dir=pair")
    paired = read_rows(Path("pair/summary.csv"))[0]
    assert paired["seeds"] == 2 and paired["required_snr_db"] == summary[4]["required_snr_db"]
    cli("plot", "results=o", "output=t.tex")
    learned = next(line for line in Path("t.tex").read_text("utf-8").splitlines() if r"\pm" in line)
    assert learned.split(" & ")[2].startswith(f"${paired['required_snr_db']:.2f} \\pm")  # 3 users

    assert "did best in validation" in cli("export", "table=s", "output=all.json")
    best = min(
        (Table.load(f"s/{n}") for n in (2, 3)), key=lambda t: t.training["validation_snr_db"]
    )
    assert Table.load("all.json", users=3) == best


def test_a_sweep_over_an_ablation_keeps_its_curves_apart(cli, drawn):
    keys = ["antennas=8", "users=4", "layers=3", "learn=[rho],[alpha]", *QUICK_PRESET]
    cli("train", "-m", *keys, "preset.epochs=1", "output_dir=s")
    needed = [Table.load(f"s/{n}").training["validation_snr_db"] for n in (1, 0)]
    assert list(drawn[-1].axes[0].lines[0].get_ydata()) == needed
    rows = unfolded.evaluate("s", detectors="learned", snr_db=9, budget=BUDGET)
    assert [row["detector"] for row in rows] == ["learned learn=[rho]", "learned learn=[alpha]"]


def test_a_target_below_the_budget_gives_no_bound_and_names_the_budget():
    keys = {"antennas": 8, "users": 4, "qam": 4, "detectors": "bound", "budget": BUDGET}
    with pytest.warns(unfolded.UnfoldedWarning, match=r"budget.max_bits=1e\+09"):
        unfolded.evaluate(**keys, target_ber=1e-7, output_dir="o")
    (row,) = read_rows(Path("o/summary.csv"))
    assert row["required_snr_db"] is None and row["required_snr_db_high"] is None


def test_a_missing_point_is_a_gap_that_is_named():
    rows = [r for users, snr in ((2, 10), (3, 30), (4, 12)) for r in curve("ρ", snr, users=users)]
    with pytest.warns(unfolded.UnfoldedWarning, match="not found at 1 point"):
        panel = unfolded.plot(rows, y="required_snr_db", output="t.tex")
    assert_allclose(panel.lines[0].get_ydata(), [10, np.nan, 12])
    assert "A dash marks" in (text := Path("t.tex").read_text("utf-8")) and r"& $\rho$ \\" in text


def test_one_system_gives_a_row_and_a_colour_for_each_detector():
    rows = [r for i in range(5) for r in curve(f"job {i}", 10 + i, users=4)]
    panel = unfolded.plot(rows, output="t.tex")
    assert len({line.get_color() for line in panel.lines}) == 5
    assert r"job 3 & $13.00$ \\" in Path("t.tex").read_text("utf-8")


def test_a_curve_says_what_it_was_trained_for_and_a_baseline_has_no_depth():
    def labels(rows, **keys):
        return [line.get_label() for line in unfolded.plot(rows, **keys).lines]

    rows = curve("a", 10, users=2, trained_for="8x4") + curve("a", 12, users=4)
    assert labels(rows, y="required_snr_db") == ["a, trained for 8x4"]
    rows = [r for name in ("a", "mmse") for n in (3, 4) for r in curve(name, 10, layers=n)]
    assert labels(rows) == ["a, 3 layers", "a, 4 layers", "mmse"]


def test_tables_of_two_systems_are_refused_by_name(table):
    with pytest.raises(UnfoldedError, match=r"A table is for 12x3.*mismatch=true"):
        unfolded.evaluate([table, replace(table, users=3)])


def test_a_training_that_keeps_its_start_says_so(recwarn):
    unfolded.train(**TINY_RUN | {"preset": TINY | {"learning_rate": 0, "starts": 1}})
    assert any("No epoch did better" in str(warning.message) for warning in recwarn)
