import errno
import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
from support import ROOT, random_adaptive

from unfolded import PSADMM, Table, UnfoldedError, pretrained
from unfolded.evaluation import probe
from unfolded.export import export
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.ps_admm import paper
from unfolded.system import System

pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat", "ckpt"])
def test_version_1_files_stay_readable(table, suffix):
    assert Table.load(ROOT / "tests" / "fixtures" / f"version-1.{suffix}") == table


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rho": [1, 2], "alpha": [[0, 0], [1, 8]]}, "layer 2, q=2"),
        ({"rho": [1], "alpha": [[-0.1, 0]]}, "layer 1, q=1"),
        ({"rho": [float("nan")], "alpha": [[0, 0]]}, "layer 1, rho"),
        ({"rho": ["1"], "alpha": [[0, 0]]}, "real numbers"),
        ({"rho": [1] * 201, "alpha": [[0, 0]] * 201}, "1 to 200"),
        ({"version": 4}, "newer"),
        ({"format": "other"}, "not a table"),
        ({"qam": 32}, "4, 16, 64, 256"),
        ({"qam": 64}, "3 alpha"),
        ({"users": 13}, "exceeds"),
        ({"normalize": "user"}, "matrix, none"),
        ({"quantization": {"bits": "eight"}}, "quantization.bits is 'eight'"),
        ({"readout": {"rho_scale": 1}}, "readout must hold"),
    ],
)
def test_a_bad_table_is_refused(table, tmp_path, change, message):
    (tmp_path / "t.json").write_text(json.dumps(table.to_dict() | change), "utf-8")
    with pytest.raises(UnfoldedError, match=message):
        Table.load(tmp_path / "t.json")


@pytest.fixture
def grid(table, tmp_path):
    export(replace(table, training={}), tmp_path / "plain.csv")
    return [line.split(",") for line in (tmp_path / "plain.csv").read_text("utf-8").splitlines()]


def joined(grid, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in grid)


SAVED_AS = {
    "byte-order mark": lambda g: joined(g).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda g: joined(g, "\t").encode("utf-16"),
    "CRLF": lambda g: joined(g, end="\r\n").encode(),
    "decimal commas": lambda g: joined(g, ";").replace(".", ",").encode(),
    "header case": lambda g: joined(
        [[f" {c.title().replace('_', ' ')} " for c in g[0]], *g[1:]]
    ).encode(),
    "empty rows": lambda g: joined([g[0], [], *g[1:3], [""] * 9, *g[3:]]).encode(),
    "title": lambda g: ("Pénalités, draft\n\n" + joined(g)).encode("cp1252"),
    "a row of units": lambda g: joined([g[0], ["-"] * len(g[0]), *g[1:]]).encode(),
    "full-width digits": lambda g: joined(g).replace("1.25", "１．２５").encode(),
    "a Markdown fence": lambda g: f"```csv\n{joined(g)}```\n".encode(),
    "reordered": lambda g: joined([row[::-1] for row in [g[0], *g[:0:-1]]]).encode(),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_csv_as_people_save_it(table, grid, tmp_path, name):
    (tmp_path / "t.csv").write_bytes(SAVED_AS[name](grid))
    assert Table.load(tmp_path / "t.csv") == replace(table, training={})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda g: joined(g[:-1]), "layer 5 is missing"),
        (lambda g: joined([*g, g[2]]), "layer 2 is repeated"),
        (lambda g: joined(g).replace(".", ","), "more cells"),
        (lambda g: joined(g, ";").replace(".", ",").replace("4,5", "4.500"), "not a plain number"),
        (lambda g: joined(g).replace("1.25", ""), "Line 3: rho"),
        (lambda g: joined(g).replace("matrix", "none", 1), "normalize differs"),
        (lambda g: joined([row[:4] for row in g]), "lacks antennas, users"),
    ],
)
def test_csv_that_cannot_be_trusted(grid, tmp_path, damage, message):
    (tmp_path / "t.csv").write_text(damage(grid), "utf-8")
    with pytest.raises(UnfoldedError, match=message):
        Table.load(tmp_path / "t.csv")


def test_pickles_are_not_loaded(tmp_path):
    np.savez(tmp_path / "t.npz", rho=np.array([{}], dtype=object))
    with pytest.raises(UnfoldedError, match="plain numeric"):
        Table.load(tmp_path / "t.npz")


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_failed_write_leaves_the_earlier_file_whole(table, tmp_path, monkeypatch, code):
    table.save(tmp_path / "t.json")
    with pytest.raises(UnfoldedError, match="exists"):
        table.save(tmp_path / "t.json")

    def fail(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(UnfoldedError, match=os.strerror(code)):
        replace(table, normalize="none").save(tmp_path / "t.json", overwrite=True)
    assert [Table.load(path) for path in tmp_path.iterdir()] == [table]


def test_every_system_of_the_paper_has_tables():
    for system in paper.PARAMETERS:
        for layers in (10, 30):
            table = pretrained(128, system.users, system.qam, layers)
            assert table.readout
            assert table.training["channel"]["kind"] == "rayleigh"
    with pytest.raises(
        UnfoldedError, match=r"users=16,32,64,128.*model=adaptive.*unfolded-train antennas=64"
    ):
        pretrained(64, 32, 16, 10)


def test_a_shipped_table_beats_the_papers_parameters():
    system = System(128, 64, 64)
    batches = Link(system).batches(Stream.TEST, "test", 2**15)
    fixed = probe.ber(PSADMM(paper.paper_table(system)), batches, 21.0)
    assert probe.ber(PSADMM(pretrained(128, 64, 64, 10)), batches, 21.0) < fixed / 2


def test_a_minimal_csv_takes_its_system_from_the_caller(cli, refusal):
    Path("t.csv").write_text("layer,rho,alpha_1,alpha_2\n1,4.8,4.0,14.6\n2,9.0,4.9,30.6\n", "utf-8")
    expected = Table(16, 4, 16, [4.8, 9.0], [[4.0, 14.6], [4.9, 30.6]])
    assert Table.load("t.csv", antennas=16, users=4) == expected
    cli("export", "table=t.csv", "antennas=16", "users=4", "qam=16QAM", "output=t.json")
    assert Table.load("t.json") == expected
    assert "lacks antennas, users." in refusal("evaluate", "table=t.csv")
    assert "another system" in refusal("evaluate", "table=t.csv", "antennas=16", "users=4", "qam=4")


def test_a_workbook_a_struct_and_a_runs_folder(table, grid, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("table")
    for row in grid:
        sheet.append([float(cell) if cell[:1].isdigit() else cell for cell in row])
    book.save(tmp_path / "t.xlsx")
    assert Table.load(tmp_path / "t.xlsx") == replace(table, training={})
    export(table, tmp_path / "flat.mat")
    fields = {k: v for k, v in scipy.io.loadmat(tmp_path / "flat.mat").items() if k[0] != "_"}
    scipy.io.savemat(tmp_path / "struct.mat", {"T": fields})
    table.save(tmp_path / "run/table.json")
    assert Table.load(tmp_path / "struct.mat") == Table.load(tmp_path / "run") == table


EDITED = {
    "whole numbers with a point": lambda t: t.replace('"antennas": 12', '"antennas": 12.0'),
    "a trailing comma": lambda t: t[:-1] + ",}",
    "comments": lambda t: f"// mine\n/* too */{t}",
    "a Markdown fence": lambda t: f"```json\n{t}\n```\n",
    "capitals": lambda t: t.replace('"matrix"', '" Matrix"'),
    "every number quoted": lambda t: json.dumps(json.loads(t, parse_float=str, parse_int=str)),
}


@pytest.mark.parametrize("name", EDITED)
def test_json_as_people_leave_it(table, tmp_path, name):
    table = replace(table, training={"note": "a, ] // b"})
    (tmp_path / "t.json").write_text(EDITED[name](json.dumps(table.to_dict())), "utf-8")
    assert Table.load(tmp_path / "t.json") == table


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat"])
def test_a_large_channel_file_is_no_table(tmp_path, suffix):
    save = {"npy": np.save, "npz": np.savez_compressed}.get(suffix)
    save = save or (lambda p, h: scipy.io.savemat(p, {"H": h}, do_compression=True))
    save(tmp_path / f"h.{suffix}", np.zeros((4200, 64, 16)))
    with pytest.raises(UnfoldedError, match=r"too large for a table.*channel.path"):
        Table.load(tmp_path / f"h.{suffix}")


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_version_2_files_stay_readable(suffix):
    expected = random_adaptive(0, antennas=12, users=6, training={"seed": 3})
    found = Table.load(ROOT / "tests" / "fixtures" / f"version-2.{suffix}")
    assert found.to_dict() == expected.to_dict()
