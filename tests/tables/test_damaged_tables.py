"""No learned number is dropped without a word, and no declared size is taken on trust."""

import csv
import json
import re
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from support import TINY_RUN, problem, random_adaptive, random_layerless

import unfolded
from unfolded import System, Table, UnfoldedError, UnfoldedWarning
from unfolded.export import export
from unfolded.networks.detnet import DetNet
from unfolded.networks.model import NetworkModel
from unfolded.tables.shipped import shipped

SEARCH = random_layerless(1, name="search")
pytestmark = pytest.mark.usefixtures("shortcuts")


def edited(path, tables, column, text):
    """With one cell of the first row changed."""
    export(tables, path, overwrite=True)
    header, *rows = csv.reader(path.read_text("utf-8").splitlines())
    rows[0][header.index(column)] = text
    with path.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([header, *rows])
    return path


@pytest.mark.parametrize("text", ["", "(0.5)", "n/a"])
@pytest.mark.parametrize("others", [[], [random_adaptive(0)]])
@pytest.mark.parametrize(
    ("table", "column"), [(SEARCH, "table_fine_floor"), (random_adaptive(0, 1), "table_ease")]
)
def test_a_damaged_cell_of_a_table_with_one_row_is_named(tmp_path, table, column, others, text):
    with pytest.raises(UnfoldedError, match=f"Line 2: {column} is"):
        Table.load_all(edited(tmp_path / "t.csv", [table, *others], column, text))


def test_a_row_that_is_cut_from_a_look_up_table_still_reads(tmp_path):
    export([SEARCH, random_adaptive(0)], path := tmp_path / "t.csv")
    assert Table.load_all(path) == [SEARCH, random_adaptive(0)]
    path.write_text("\n".join(path.read_text("utf-8").splitlines()[:2]), "utf-8")
    assert Table.load(path) == SEARCH


def test_damaged_sections_are_refused(tmp_path):
    table = unfolded.pretrained(64, 16, model="adaptive")
    with pytest.raises(UnfoldedError, match="Line 2: the sections cell"):
        Table.load(edited(tmp_path / "t.csv", table, "sections", '{"rounds": [1'))
    with pytest.warns(UnfoldedWarning, match="sections is empty"):
        Table.load(edited(tmp_path / "t.csv", table, "sections", ""))


def cells_of(path):
    return list(csv.reader(path.read_text("utf-8").splitlines()))


def as_workbook(rows, path):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([cell[:32767] for cell in row])  # As Excel cuts them.
    book.save(path)
    return path


@pytest.mark.parametrize("note", ["=", " ", "1", ".", '"', "é"])
def test_a_long_record_survives_a_spreadsheet(tmp_path, table, note):
    tables = [replace(SEARCH, training={"note": note * 70_000}), table]
    export(tables, path := tmp_path / "t.csv")
    assert Table.load_all(path) == tables
    assert Table.load_all(as_workbook(cells_of(path), tmp_path / "t.xlsx")) == tables
    with pytest.raises(UnfoldedError, match="Line 2: the sections cell"):
        Table.load(edited(path, tables, "sections_2", ""))


def test_no_shipped_table_has_a_cell_that_excel_would_cut(tmp_path):
    export(shipped("adaptive"), path := tmp_path / "t.csv")
    assert max(len(cell) for row in cells_of(path) for cell in row) <= 32767
    assert Table.load_all(path) == list(shipped("adaptive"))


@pytest.mark.parametrize("length", [50_000, 200_000])
def test_the_long_cell_of_an_earlier_release_is_read_whole(tmp_path, table, length):
    training = {"note": "x" * length}
    edited(tmp_path / "t.csv", table, "sections", json.dumps({"training": training}))
    assert Table.load(tmp_path / "t.csv") == replace(table, training=training)


def test_a_workbook_that_states_a_stale_size_loses_no_layer(tmp_path):
    rows = [
        ["layer", "rho", "alpha_1", "alpha_2"],
        *([str(k), "2", "1", "3"] for k in range(1, 11)),
    ]
    with (
        zipfile.ZipFile(as_workbook(rows, tmp_path / "whole.xlsx")) as whole,
        zipfile.ZipFile(tmp_path / "t.xlsx", "w") as stale,
    ):
        for name in whole.namelist():
            stale.writestr(name, re.sub(rb'ref="A1:D11"', b'ref="A1:C6"', whole.read(name)))
    expected = Table(8, 4, 16, [2] * 10, [[1, 3]] * 10)
    assert Table.load(tmp_path / "t.xlsx", antennas=8, users=4) == expected


def test_the_key_model_stands_in_for_the_column(cli, refusal, tmp_path):
    (tmp_path / "t.csv").write_text(
        "layer,gamma,theta,phi,xi,table_variance_weight\n1,1,1,1,0,1\n2,0.9,1.1,1,0,1\n", "utf-8"
    )
    assert "model=NAME" in refusal("export", "table=t.csv", "output=t.json")
    cli("export", "table=t.csv", "model=oampnet2", "output=t.json")
    table = Table.load("t.json")
    assert (table.model, table.parameters["gamma"].tolist()) == ("oampnet2", [1, 0.9])
    assert (
        Table.load(as_workbook(cells_of(tmp_path / "t.csv"), "t.xlsx"), model="oampnet2") == table
    )
    keys = {
        "antennas": 8,
        "users": 4,
        "detectors": "learned",
        "snr_db": 8,
        "budget": {"max_bits": 1e4},
    }
    assert unfolded.evaluate("t.csv", model="oampnet2", **keys) == unfolded.evaluate(table, **keys)
    start = unfolded.train(**TINY_RUN | {"layers": 2}, model="oampnet2", init="t.csv")
    assert start.training["warm_start"]


@pytest.fixture
def network():
    return NetworkModel.of(DetNet(System(4, 2, 4), 2, hidden=3)).own_table()


def test_a_networks_whole_numbers_may_have_a_decimal_point(tmp_path, network):
    document = json.loads(json.dumps(network.to_dict()), parse_int=float)
    (tmp_path / "t.json").write_text(json.dumps(document), "utf-8")
    r, h, _ = problem(0, 4, 2, 4)
    found, expected = (
        unfolded.detector(t)(r, h, 0.5) for t in (Table.load(tmp_path / "t.json"), network)
    )
    assert (found == expected).all()


def test_infinite_weights_are_refused_and_outputs_of_nan_are_reported(network):
    with pytest.raises(UnfoldedError, match="steps holds NaN or infinity"):
        replace(network, weights=network.weights | {"steps": np.full((2, 2), np.inf, "f4")})
    huge = replace(network, weights={n: np.full_like(w, 1e30) for n, w in network.weights.items()})
    with pytest.warns(UnfoldedWarning, match="gives NaN"):
        unfolded.detector(huge)(*problem(0, 4, 2, 4)[:2], 0.5)


def test_a_network_too_large_is_refused_before_it_is_built(network):
    with pytest.raises(UnfoldedError, match=r"limit is 2.5e\+08.*model.max_weights"):
        unfolded.train(model="detnet", antennas=1024)
    with pytest.raises(UnfoldedError, match="limit is 10"):
        unfolded.train(model={"name": "detnet", "max_weights": 10}, antennas=2)
    with pytest.raises(UnfoldedError, match="does not fit DetNet"):
        unfolded.detector(replace(network, antennas=1024, users=1024, depth=200))


def test_the_cell_with_the_odd_decimal_mark_or_the_empty_column_is_named(tmp_path, table):
    with pytest.raises(UnfoldedError, match="Line 2: alpha_1 is '1,5'"):
        Table.load(edited(tmp_path / "t.csv", table, "alpha_1", "1,5"))
    first = replace(table, rho=0.5, alpha=[0.1, 0.3])  # As Octave's jsonencode writes one layer.
    with pytest.raises(UnfoldedError, match="Line 2: readout_rho_scale is ''"):
        Table.load(edited(tmp_path / "t.csv", first, "readout_rho_scale", ""))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", ["ps_admm", "adaptive"])
def test_a_deleted_sections_column_draws_a_warning(tmp_path, model):
    export(unfolded.pretrained(128, 16, model=model), path := tmp_path / "t.csv")
    Table.load(path)
    rows = cells_of(path)
    end = rows[0].index("sections")
    path.write_text("\n".join(",".join(row[:end]) for row in rows), "utf-8")
    with pytest.warns(UnfoldedWarning, match="no column sections"):
        Table.load(path)
    path.write_text("layer,rho,alpha_1,alpha_2\n1,4.8,4.0,14.6", "utf-8")
    assert Table.load(path, antennas=16, users=4).layers == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["table", "adaptive"])
def test_an_export_that_never_had_sections_draws_no_warning(request, tmp_path, kind):
    table = replace(request.getfixturevalue(kind), training={}, extra={})
    export(table, path := tmp_path / "t.csv")
    assert Table.load(path).to_dict() == table.to_dict()


def test_a_workbooks_faults_name_their_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for row in ["layer", "rho", "alpha_1"], [1, 4.8, 4.0]:
        book.active.append(row)
    copy = book.copy_worksheet(book.active)
    copy.title = "edited"
    for rho, message in (5, "sheets 'Sheet' and 'edited'"), ("?", "Sheet 'edited': Line 2"):
        copy["B2"] = rho
        book.save(path)
        with pytest.raises(UnfoldedError, match=message):
            Table.load(path, antennas=16, users=4)
    copy["B2"] = 5
    copy.append([2, 6, 4.0])
    book.save(path)
    assert Table.load(path, antennas=16, users=4, layers=2).layers == 2
