import errno
import json
import os
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT

from unfolded import PSADMM, Table, UnfoldedError, pretrained
from unfolded.detectors import paper, probe
from unfolded.export import export
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.system import System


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
        ({"version": 2}, "newer"),
        ({"format": "other"}, "not a table"),
        ({"qam": 32}, "4, 16, 64, 256"),
        ({"qam": 64}, "3 alpha"),
        ({"users": 13}, "exceeds"),
        ({"normalize": "user"}, "matrix, none"),
        ({"readout": {"rho_scale": 1}}, "readout must hold"),
    ],
)
def test_a_bad_table_is_refused(table, tmp_path, change, message):
    (tmp_path / "t.json").write_text(json.dumps(table.to_dict() | change))
    with pytest.raises(UnfoldedError, match=message):
        Table.load(tmp_path / "t.json")


@pytest.fixture
def grid(table, tmp_path):
    export(replace(table, training={}), tmp_path / "plain.csv")
    return [line.split(",") for line in (tmp_path / "plain.csv").read_text().splitlines()]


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
        (lambda g: joined([row[:4] for row in g]), "lacks the column antennas"),
    ],
)
def test_csv_that_cannot_be_trusted(grid, tmp_path, damage, message):
    (tmp_path / "t.csv").write_text(damage(grid))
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
    with pytest.raises(UnfoldedError, match=r"users=16,32,64,128.*unfolded-train antennas=64"):
        pretrained(64, 32, 16, 10)


def test_a_shipped_table_beats_the_papers_parameters():
    system = System(128, 64, 64)
    batches = Link(system).batches(Stream.TEST, "test", 2**15)
    fixed = probe.ber(PSADMM(paper.paper_table(system)), batches, 21.0)
    assert probe.ber(PSADMM(pretrained(128, 64, 64, 10)), batches, 21.0) < fixed / 2
