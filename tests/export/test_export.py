import errno
import itertools
import re
import subprocess
import warnings
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, needs, problem, random_adaptive, random_guarded, random_table

from unfolded import PSADMM, AdaptivePSADMM, Table, UnfoldedWarning
from unfolded.export import export, markdown, quantize
from unfolded.tables import fixed_point

HOSTILE = "=a*/ #error b\\ ??/ \n$x_1$ & {%} <i>"
pytestmark = pytest.mark.usefixtures("shortcuts")


def decisions(table, r, h):
    detector = PSADMM(table)
    return detector.qam.slice(torch.tensor(detector(r, h))).numpy()


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_round_trips(table, tmp_path, suffix):
    named = replace(table, training={"channel": {"path": HOSTILE}})
    tables = [
        quantize(named, 8),
        random_table(0, 4, 4, 4, 1),
        random_table(1, 9, 2, 256, 1, "none"),
        quantize(random_adaptive(0, name="general", training=named.training), 8),
        random_adaptive(1, layers=1, antennas=8, users=8, qam=1024),
        Table(model="mine", parameters={"rho": [1, 2], "alpha": [[1, 2], [3, -4]], "gain": 2}),
    ]
    for i, one in enumerate(tables):
        export(one, tmp_path / f"{i}.{suffix}")
        assert Table.load(tmp_path / f"{i}.{suffix}") == one
    export(tables, tmp_path / f"all.{suffix}")
    assert Table.load_all(tmp_path / f"all.{suffix}") == tables
    assert Table.load(tmp_path / f"all.{suffix}", qam=256) == tables[2]


def test_a_folder_becomes_a_lookup_table(cli, refusal, table):
    table.save("runs/0/table.json")
    random_table(0, 4, 4, 4).save("runs/1/table.json")
    cli("export", "table=runs", "output=all.csv", "bits=8")
    assert Table.load("all.csv", users=6) == quantize(table, 8)
    assert "exists" in refusal("export", "table=runs", "output=all.csv")
    assert "does not match" in refusal("export", "table=runs", "output=a.csv", "format=mat")
    assert "output has no default" in refusal("export", "table=runs")
    table.save("runs/2/table.json")
    assert "both for 12x6" in refusal("export", "table=runs", "output=b.csv")


@given(st.floats(1e-6, 1e6), st.floats(1e-15, 1), st.integers(2, 32))
def test_the_constraint_survives_all_rounding(rho, gap, bits):
    table = Table(4, 4, 16, [rho, 3 * rho], [[rho * (1 - gap), 4 * rho * (1 - gap)], [0, rho]])
    for version in (table, quantize(table, bits)):
        for line in markdown.render([version]).splitlines()[-2:]:
            _, printed_rho, first, second = map(Fraction, line.strip("| ").split(" | "))
            assert 0 <= first < printed_rho
            assert 0 <= second < 4 * printed_rho


def test_codes_fit_their_word_and_go_stale_with_an_edit(table):
    rounded = quantize(table, 8)
    part = fixed_point.codes(rounded)["log2_rho"]
    assert (min(part["codes"]), max(part["codes"])) == (0, 255)
    assert abs(np.log2(rounded.rho / table.rho)).max() <= part["scale"] / 2
    assert fixed_point.codes(replace(rounded, rho=rounded.rho * 1.01)) is None


@pytest.mark.parametrize("kind", ["table", "adaptive"])
def test_text_stays_text(request, kind, tmp_path, rows):
    table = replace(request.getfixturevalue(kind), training={"channel": {"path": HOSTILE}})
    for suffix in ("tex", "md", "csv"):
        export(table, tmp_path / f"t.{suffix}")
    caption = re.search(r"\\caption\{(.*)\}\\label", (tmp_path / "t.tex").read_text("utf-8"))[1]
    caption = caption.replace(r"$12{\times}6$", "", 1)  # The system's size.
    assert not re.search(r"[\\$&%#_{}<]", re.sub(r"\\text\w+\{\}|\\[$&%#_{}]", "", caption))
    assert "<i>" not in (tmp_path / "t.md").read_text("utf-8")
    assert not any(
        cell.startswith("=") for row in rows(tmp_path / "t.csv") for cell in row.values()
    )


def test_markdown_has_a_plain_caption_and_the_demapper_in_a_table_of_its_own(table, tmp_path):
    export(replace(table, training={"channel": {"kind": "umi"}}), path := tmp_path / "t.md")
    caption, layers, _, demapper = path.read_text("utf-8").split("\n\n")
    assert caption.startswith("The parameters in each layer of PS-ADMM for 12x6 16-QAM.")
    assert caption.endswith("They were trained on 3GPP UMi channels.")
    assert layers.endswith("| 5 | 9 | 8.5 | 10 |") and "| rho_scale | 4 |" in demapper


def reference_tables(table):
    return [
        quantize(replace(table, training={"channel": {"path": HOSTILE}}), 8),
        random_table(0, 12, 6, 4, normalize="none"),
        random_table(1, 12, 6, 256, shared=True),
    ]


@needs("gcc")
def test_the_c_detector_gives_the_same_decisions(table, tmp_path):
    export(reference_tables(table), tmp_path / "table.h")
    source, program = ROOT / "examples/c/psadmm.c", tmp_path / "psadmm"
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", f"-I{tmp_path}"]
    subprocess.run(["gcc", *flags, source, "-lm", "-o", program], check=True)
    for one in reference_tables(table):
        r, h, _ = problem(0, 12, 6, one.qam, n0=6.0, count=40)
        numbers = np.hstack([2 * h.reshape(40, -1), 2 * r]).view(float).ravel().tolist()
        text = " ".join(map(repr, [12, 6, one.qam, one.layers, *numbers]))
        out = subprocess.run(program, input=text, capture_output=True, text=True, check=True).stdout
        decided = np.loadtxt(out.splitlines()).view(complex)
        assert (decided == decisions(one, 2 * r, 2 * h)).all()


@needs("octave")
@pytest.mark.parametrize("which", range(3))
def test_the_octave_detector_gives_the_same_decisions(table, tmp_path, which):
    table = reference_tables(table)[which]
    _, (h, *_), x = problem(0, 12, 6, table.qam, count=40)
    h, r = 2 * h, 2 * h @ x.T + np.random.default_rng(0).normal(0, 4, (12, 40))
    export(table, tmp_path / "table.mat")
    scipy.io.savemat(tmp_path / "link.mat", {"H": h, "r": r})
    script = (
        f"addpath('{Path(ROOT, 'examples/matlab')}'); load link.mat; t = load('table.mat');"
        "x = psadmm(t, H, r); save -v7 x.mat x; save -v7 again.mat -struct t"
    )
    subprocess.run(["octave", "--no-gui", "--norc", "--eval", script], cwd=tmp_path, check=True)
    assert (scipy.io.loadmat(tmp_path / "x.mat")["x"] == decisions(table, r, h)).all()
    assert Table.load(tmp_path / "again.mat") == table


@needs("octave")
@pytest.mark.parametrize("guarded", [False, True])
def test_the_adaptive_octave_detector_gives_the_same_numbers(tmp_path, guarded):
    orders, path = [4, 16, 64, 256, 1024, 16], ROOT / "tests/fixtures/version-2.mat"
    if guarded:
        export(random_guarded(3), path := tmp_path / "table.mat")
    r, (h, *_), _ = problem(0, 12, 6, orders, count=4)
    h[:, 2] = 0
    prior = np.random.default_rng(0).normal(0, 3, (6, 4, 10))
    prior *= np.arange(10) < np.log2(orders)[:, None, None]
    variants = [(1, 0, 0), (5, 0, 0), (1, 8, 0), (3, 20, 1), (1, 0, 1)]  # branches, paths, prior
    link = {"H": h, "r": r.T, "qam": np.array(orders, float), "prior": prior}
    scipy.io.savemat(tmp_path / "link.mat", link)
    script = f"addpath('{Path(ROOT, 'examples/matlab')}'); load link.mat; T = load('{path}');"
    for i, (branches, paths, informed) in enumerate(variants):
        more = f", {paths}, {informed} * prior" if paths or informed else ""
        script += f"[t{i}, llr{i}] = adaptive_psadmm(T, H, r, 2, qam, {branches}{more});"
    script += "save -v7 out.mat"
    subprocess.run(["octave", "--no-gui", "--norc", "--eval", script], cwd=tmp_path, check=True)
    found = scipy.io.loadmat(tmp_path / "out.mat")
    for i, (branches, paths, informed) in enumerate(variants):
        detector = AdaptivePSADMM(Table.load(path), branches, paths)
        arguments, named = (r.T, h, 2.0, orders), {"prior": prior if informed else None}
        np.testing.assert_allclose(found[f"t{i}"], detector(*arguments, **named), atol=1e-6)
        np.testing.assert_allclose(found[f"llr{i}"], detector.llr(*arguments, **named), atol=1e-5)


@pytest.mark.parametrize("what", ["golden=2 output=set", "library=true output=set/table.h"])
@pytest.mark.parametrize("earlier", [False, True])
def test_a_full_disk_leaves_a_set_of_files_as_it_was(cli, refusal, monkeypatch, what, earlier):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    def fill_up(descriptor, writes=itertools.count()):  # noqa: B008
        if next(writes) == 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    command = ["export", "model=adaptive", "antennas=16", "users=4", "qam=16", *what.split()]
    if earlier:
        cli(*command, "layers=5")
        command += ["overwrite=true"]
    command += ["layers=10"]
    before = contents()
    monkeypatch.setattr("os.fsync", fill_up)
    assert "Earlier files are unchanged" in refusal(*command)
    assert contents() == before
    cli(*command)
    assert contents() != before


def test_a_column_of_remarks_is_passed_over(tmp_path, adaptive):
    export(adaptive, path := tmp_path / "t.csv")
    header, *lines = path.read_text("utf-8").splitlines()
    remarks = ["checked", *[""] * (len(lines) - 2), "too steep?"]
    lines = [f"{line},{remark}" for line, remark in zip(lines, remarks, strict=True)]
    path.write_text("\n".join([f"{header},remarks", *lines]), "utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnfoldedWarning)
        assert Table.load(path) == adaptive
