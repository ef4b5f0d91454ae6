"""study=cost, from its keys to its table."""

from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest

import unfolded
from unfolded import UnfoldedError
from unfolded.detectors.linear import MMSE
from unfolded.evaluation.studies import cost

KEYS = {"antennas": 8, "users": 2, "qam": 4, "snr_db": "-2:2:8", "target_ber": 0.01}
KEYS |= {"budget": {"max_bits": 8000, "min_channels": 32}}
pytestmark = pytest.mark.usefixtures("shortcuts")


class Changed(MMSE):
    """Notes whether a channel comes with its factorisation."""

    factorized = []

    def soft(self, observation):
        self.factorized.append(observation.channel.factorized)
        return super().soft(observation)


class Stated(MMSE):
    def multiplications(self, system):
        return 77


@pytest.fixture(autouse=True)
def each_call_takes_a_second(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cost, "time", SimpleNamespace(perf_counter=count().__next__))


def measured(names, vectors, **keys):
    own = {c.__name__: {"_target_": f"{__name__}.{c.__name__}"} for c in (Changed, Stated)}
    study = {"name": "cost", "vectors": vectors}
    rows = unfolded.evaluate(study=study, detectors=names, detector=own, **KEYS, **keys)
    return {row["detector"]: row for row in rows}


def test_the_costs_are_for_each_vector_and_reach_the_table():
    rows = measured(["mmse", "ocd_box", "bound"], 4, output_dir="o")
    # HᴴH, the factors, W's diagonal and the variances; then Hᴴr, W·b, the bias and the LLRs.
    assert rows["mmse"]["multiplications"] == round(((64 + 6 + 4 + 6) / 4 + 64 + 12 + 4 + 16) / 4)
    assert {row["time_us"] for row in rows.values()} == {1e6 / 2000}  # 8,000 bits are timed.
    assert [row["output"] for row in rows.values()][:2] == ["LLRs", "decisions"]
    panel = unfolded.plot("o", output=["t.tex", "t.svg"])
    assert [list(line.get_xdata()) for line in panel.lines[:1]] == [[29]]
    text = Path("t.tex").read_text("utf-8")
    assert "4 vectors per channel" in text and "OCD-BOX (no LLRs)" in text
    assert r"& $29$ & $35$ & -- \\" in text and r"s) & $500$ & $500$ & $500$ \\" in text


def test_a_changed_class_inherits_no_count_and_may_state_one(capsys):
    rows = measured(["Changed", "Stated"], 1)
    assert [row["multiplications"] for row in rows.values()] == [None, 77]
    assert "Changed: no count is known" in capsys.readouterr().out
    assert len(Changed.factorized) >= 3 and not any(Changed.factorized)
    row = measured(["Stated"], 2)["Stated"]
    assert row["multiplications"] is None and "only one vector" in row["count_note"]


@pytest.mark.parametrize("vectors", [0, 2.5, 5000])
def test_another_number_of_vectors_is_refused(vectors):
    with pytest.raises(UnfoldedError, match=r"study\.vectors"):
        measured(["mmse"], vectors)
