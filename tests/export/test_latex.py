"""Every kind of LaTeX table compiles, and fits a column or the page without losing a cell."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from papers import compiled, paper
from support import needs, random_guarded, random_table

import unfolded
from unfolded import Table, UnfoldedWarning
from unfolded.export import latex, latex_results, quantize
from unfolded.export.latex_layout import floats
from unfolded.export.latex_text import SYMBOLS, escaped

LABELS = ["Δ ≥ ρ₁", "10 layers, $5 & 100%", "[a]\\b~^ <x|y> {#}", "*é ß x² µ°", "a--b", "WM" * 30]
LABELS += ["fixed PS-ADMM, tuned, 30 iterations, kronecker 0.7, estimation error 0.01"]
PATH = "/data/Δ≥ρ₁/" + "measured_channels_of_the_campaign/" * 4 + "h.mat"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def results(labels, points):
    rows = [{"snr_db": -2.5 + i, "ber": 0.3 * 0.4**i} for i in range(points)]
    return latex_results.render(dict.fromkeys(labels, rows), "snr_db", "ber", "SNR (dB)", PATH)


@needs("pdflatex")
def test_tables_of_parameters_compile_and_fit(table):
    tables = [
        quantize(replace(table, training={"channel": {"path": PATH}}), 8),
        unfolded.pretrained(128, 64, qam=64, layers=30),
        random_table(0, 16, 16, 256, layers=200),
        Table(4, 4, 256, [1.2345e-8, 1.2345e8], [[1.2345e-9] * 4, [1.2345e7] * 4]),
        random_guarded(0),
        Table(model="mine", parameters={"step_size": -np.random.default_rng(0).random((40, 25))}),
    ]
    text = paper(*(latex.render([one]) for one in tables))
    assert "symbol weight 0.5" in text and not re.search("symbol_|normalize", latex.render(tables))


@needs("pdflatex")
def test_tables_of_results_compile_and_fit():
    shapes = [(LABELS[:n], points) for n in (1, 2, 3, 5, 7) for points in (1, 3, 6, 14)]
    shapes += [([f"{LABELS[-1]} {i}" for i in range(24)], points) for points in (2, 60)]
    every = " ".join([*SYMBOLS, *"àáâãāăżäåőčç"])
    text = paper(*(results(*shape) for shape in shapes), results([every], 2))
    assert re.search(r"[∆Δ] ≥ ρ1", text) and "a--b" in text


@needs("pdflatex")
def test_a_table_still_compiles_without_booktabs(table):
    body = latex.render([table])
    assert "8.5" in compiled(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")


def test_a_table_is_turned_before_it_takes_the_pages_width_and_is_split_last():
    def kinds(labels, points):
        return re.findall(r"\\begin\{(table\*?)\}", results(map(str, range(labels)), points))

    assert kinds(2, 12) == kinds(12, 2) == ["table"]
    assert kinds(7, 12) == ["table*"] and kinds(12, 12) == ["table*"] * 2


@given(st.integers(1, 50), st.integers(1, 16))
@settings(max_examples=12)
def test_each_cell_stands_once_in_its_row_and_column(rows, columns):
    grid = [[f"r{i}c{j}" for j in range(columns + 1)] for i in range(rows + 1)]
    seen = Counter()
    for part in floats(grid, "").split(r"\end{tabular}")[:-1]:
        lines = (re.findall(r"r(\d+)c(\d+)", line) for line in part.splitlines())
        header, *body = filter(None, lines)
        for label, *cells in body:
            for cell, heading in zip(cells, header[1:], strict=True):
                assert {label, heading} == {(cell[0], "0"), ("0", cell[1])}
                seen[cell] += 1
    assert len(seen) == seen.total() == rows * columns


def test_sizes_and_error_rates_are_set_as_mathematics_but_not_within_a_path():
    assert escaped("32x16, BER 1e-3.") == r"$32{\times}16$, BER $10^{-3}$."
    assert escaped("2.1e-4") == r"$2.1 \cdot 10^{-4}$"
    assert escaped("runs/32x16/1e-3 8x8.mat") == "runs/32x16/1e-3 8x8.mat"


def test_a_character_that_pdflatex_lacks_is_named():
    with pytest.warns(UnfoldedWarning, match="lacks the characters 信"):
        assert escaped("a信") == "a[U+4FE1]"


def test_one_systems_table_has_the_gains_only_at_their_own_target():
    rows = [
        {"detector": name, "snr_db": snr, "gain_at": "BER 1e-3"}
        | dict.fromkeys(("ber", "ber_low", "ber_high"), 1e-3 * 10 ** (10 + gain - snr))
        | {"gain_db": gain, "gain_db_low": 0.9 * gain, "gain_db_high": 1.1 * gain}
        for name, gain in (("a", 0.0), ("b", 0.5))
        for snr in range(8, 13)
    ]
    unfolded.plot(rows, output="t.tex")
    unfolded.plot(rows, output="other.tex", target_ber=0.01)
    assert r"b & $10.50$ & $0.50 \pm 0.05$ \\" in Path("t.tex").read_text("utf-8")
    assert r"b & $9.50$ \\" in Path("other.tex").read_text("utf-8")
