"""A bank of PS-ADMM tables, and the reference detectors in C and Octave that select from it."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from support import (
    ROOT,
    algorithm_1,
    each,
    hardware_tables,
    needs,
    problem,
    random_adaptive,
    random_table,
)

from unfolded import PSADMM, Table, UnfoldedError
from unfolded.export import export

GCC = ["gcc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]
NOISES = (200.0, 6.0, 1.0, 0.01)  # Below, between and above the points of `by_snr`.
pytestmark = pytest.mark.usefixtures("shortcuts")


def bank():
    """Five users get the tables for six. The others must not be taken."""
    others = [random_table(0, 12, users, 16, layers) for users in (9, 4) for layers in (3, 6)]
    return [*others, *hardware_tables(), random_table(0, 12, 5, 4, 3), random_adaptive(0, 7)]


def test_a_list_of_tables_and_folders_becomes_one_bank(cli, refusal):
    for path, users in {
        "a.json": 6,
        "b/table.json": 2,
        "s/0/table.json": 4,
        "s/1/table.json": 8,
    }.items():
        random_table(0, 12, users, 16).save(path)
    cli("export", "table=[a.json,b,s,s/0]", "output=bank.json")
    assert [table.users for table in Table.load_all("bank.json")] == [2, 4, 6, 8]
    assert "empty" in refusal("export", "table=[]", "output=x.h")
    assert "missing.json" in refusal("export", "table=[a.json,missing.json]", "output=x.h")
    assert "for 12x6" in cli("export", "table=[a.json,b,s]", "users=5", "golden=1", "output=g")
    assert "Choose from" in refusal("export", "table=s", "users=9", "golden=1", "output=x")
    assert "need one table" in refusal("export", "table=s", "golden=1", "output=x")


@pytest.mark.parametrize("precision", ["c8", "c16"])
def test_a_table_serves_fewer_users_but_no_other_size(table, precision):
    r, h, _ = problem(0, 12, 4, 16)
    found = PSADMM(table)(r.astype(precision), h.astype(precision))
    np.testing.assert_allclose(
        found, each(lambda *pair: algorithm_1(table, *pair), r, h), atol=1e-3
    )
    for sizes in ((12, 7), (11, 6), (13, 4)):
        with pytest.raises(UnfoldedError, match="the table is for 12x6"):
            PSADMM(table)(*problem(0, *sizes, 16)[:2])


@needs("gcc")
def test_select_takes_the_fewest_users_that_suffice(tmp_path):
    export([*bank(), random_adaptive(1, 6)], tmp_path / "table.h")
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "table.h"\nint main(void) { for (int b, u, q, l; '
        'scanf("%d %d %d %d", &b, &u, &q, &l) == 4;) { const unfolded_table *t = '
        'unfolded_select(b, u, q, l); printf("%d ", t ? t->users : -1); } }\n',
        "utf-8",
    )
    subprocess.run([*GCC, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    expected = {f"12 {u} 16 3": n for u, n in enumerate([-1, 4, 4, 4, 4, 6, 6, 9, 9, 9, -1])}
    expected |= {"12 2 4 3": 5, "13 4 16 3": -1, "12 4 64 3": -1, "12 4 16 4": 6}
    expected |= {"12 7 16 6": 9, "12 10 16 6": 0, "99 3 64 7": 0}  # 0 is a table for any users.
    printed = subprocess.check_output(tmp_path / "main", input=" ".join(expected), text=True)
    assert dict(zip(expected, map(int, printed.split()), strict=True)) == expected


def links():
    """H and r of five users, one of whom is idle in the second link, and N0."""
    for number, n0 in enumerate(NOISES):
        r, h, _ = problem(
            number, 12, 5, 16, n0=max(n0, 3.0), count=1
        )  # So that the last one fails.
        h[0, :, 1] *= number != 1
        yield 2 * h[0], 2 * r[0], 4 * n0


@needs("gcc")
def test_the_c_reference_gives_the_same_llrs(tmp_path):
    export(bank(), tmp_path / "table.h")
    source, program = ROOT / "examples/c/psadmm.c", tmp_path / "psadmm"
    checks = ["-fsanitize=undefined", "-fno-sanitize-recover=all"]
    subprocess.run([*GCC, *checks, f"-I{tmp_path}", source, "-lm", "-o", program], check=True)
    numbers = [[*np.hstack([h.ravel(), r]).view(float).tolist(), n0] for h, r, n0 in links()]
    text = " ".join(map(repr, np.ravel(numbers).tolist()))
    for table in hardware_tables():
        given = f"12 5 16 {table.layers} {text}"
        printed = subprocess.check_output([program, "llr"], input=given, text=True)
        expected = [PSADMM(table).llr(r, h, n0).ravel() for h, r, n0 in links()]
        np.testing.assert_allclose(np.loadtxt(printed.splitlines()), expected, 1e-5, 1e-5)


@needs("octave")
def test_the_octave_reference_reads_a_bank_and_gives_the_same_llrs(tmp_path):
    export(bank(), tmp_path / "bank.mat")
    h, r, n0 = map(np.array, zip(*links(), strict=True))
    r = np.stack([r, -1j * r], axis=-1)
    scipy.io.savemat(tmp_path / "link.mat", {"H": h, "r": r, "n0": n0})
    script = f"""addpath('{ROOT / "examples/matlab"}'); load link.mat; t = load('bank.mat');
        for layers = 3:6, for i = 1:4
            [~, ~, llr(layers - 2, i, :, :, :)] = ...
                psadmm(t, squeeze(H(i, :, :)), squeeze(r(i, :, :)), n0(i), 16, layers);
        end, end
        try, psadmm(t, ones(12, 5), ones(12, 1)); catch problem, open = problem.message; end
        try, psadmm(t, ones(12, 10), ones(12, 1)); catch problem, many = problem.message; end
        save -v7 out.mat llr open many"""
    subprocess.run(["octave", "--no-gui", "--norc", "--eval", script], cwd=tmp_path, check=True)
    found = scipy.io.loadmat(tmp_path / "out.mat")
    expected = [PSADMM(table).llr(r, h, n0) for table in hardware_tables()]
    np.testing.assert_allclose(found["llr"], expected, 1e-5, 1e-5)
    assert "several orders or depths" in found["open"][0]
    assert "No table serves H of 12 x 10" in found["many"][0]


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_every_format_keeps_the_shared_inverse(tmp_path, suffix):
    export(table := hardware_tables()[-1], tmp_path / f"t.{suffix}")
    assert Table.load(tmp_path / f"t.{suffix}") == table
    with pytest.raises(UnfoldedError, match="true or false"):
        replace(table, extra={"demapper_shares_inverse": "no"})
