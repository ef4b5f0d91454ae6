"""PS-ADMM's bit-true model: against a plain C model of its specification, and floating point."""

import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from support import ROOT, hardware_tables, needs, problem, random_table

from unfolded import PSADMM, Table
from unfolded.export.golden_ps_admm import write_golden
from unfolded.link.channel import Channel, Observation
from unfolded.models.integers import product, shift
from unfolded.models.ps_admm.model import PSADMMModel
from unfolded.tables.penalties import Readout

LLR_ERROR = 0.35  # Half a step is 0.125, and the straight line in ⊕ errs by -0.06 to +0.13.
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    program = tmp_path_factory.mktemp("bench") / "bench"
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]
    flags += ["-fsanitize=undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["gcc", *flags, ROOT / "examples/c/golden_bench.c", "-o", program], check=True)
    return lambda folder: subprocess.run([program, folder], capture_output=True, text=True)


@needs("gcc")
@pytest.mark.filterwarnings("ignore:.*saturate")
@given(st.integers(1, 4), st.integers(0, 9), st.integers(1, 5), st.sampled_from([-30, 10, 80]))
@example(4, 9, 5, -30)
@example(3, 0, 1, 80)
def test_plain_c_matches_every_word(bench, tmp_path_factory, planes, spare_bits, layers, snr_db):
    table = random_table(layers, 4, 4, 4**planes, layers, shared=spare_bits == 3)
    folder, bits = tmp_path_factory.getbasetemp() / "golden", max(planes + 3, 6) + spare_bits
    write_golden(table, table.system, folder, 3, min(bits, 16), spare_bits, snr_db, True)
    words = 3 * 4 * (10 * layers + 5 + 2 * planes)
    assert bench(folder).stdout == f"All {words} words of 3 vectors match.\n"


@needs("gcc")
def test_the_command_writes_vectors_that_belong_to_their_link(cli, refusal, bench):
    (table := hardware_tables()[-1]).save("t.json")
    command = ["export", "table=t.json", "golden=20", "word_length=14", "users=5", "output=g"]
    cli(*command)
    assert "match" in bench("g").stdout
    assert "exists" in refusal(*command)
    files = json.loads(Path("g/golden.json").read_text("utf-8"))["files"]
    assert files["coupling.hex"]["shape"] == [20, 3, 5, 5, 2]

    rows = np.loadtxt("g/link.txt", skiprows=1)
    h, r = (np.ascontiguousarray(x).view(complex) for x in (rows[:, :120], rows[:, 120:-1]))
    exact = PSADMM(table).llr(r, h.reshape(20, 12, 5), rows[:, -1]).ravel().clip(-31.75, 31.75)
    head, *words = Path("g/llr.hex").read_text("utf-8").splitlines()
    assert abs(np.frombuffer(bytes.fromhex("".join(words)), "i1") / 4 - exact).max() < LLR_ERROR

    shutil.copytree("g", "bad")
    words[7] = f"{int(words[7], 16) ^ 1:02x}"
    Path("bad/llr.hex").write_text("\n".join([head, *words]), "utf-8")
    assert bench("bad").returncode == 1 and "in line 9" in bench("bad").stdout


@pytest.mark.parametrize("table", hardware_tables())
def test_sixteen_bits_follow_floating_point_with_a_noise_for_each_vector(table):
    r, h, _ = problem(0, 12, 6, 16, n0=3.0, count=10)
    h[0, :, 2] = 0
    n0 = torch.tensor([6.0, 9.0, 30.0], dtype=torch.float64).expand(10, 3)[..., None]
    seen = Observation.of(Channel(torch.tensor(h)), torch.tensor(r)[:, None].expand(-1, 3, -1), n0)
    exact, rounded = PSADMM(table), PSADMMModel().bit_true(table, 16, 16)
    assert (exact.estimate(seen) - rounded.estimate(seen)).abs().max() < 0.02
    assert (exact.soft(seen).clamp(-31.75, 31.75) - rounded.soft(seen)).abs().max() < LLR_ERROR
    assert rounded.saturations()["x0"] == 0


def test_one_rho_and_the_large_weights_of_a_training_for_a_code_do_not_saturate():
    readout, shares = Readout(1.75, -1.0, -1.1), {"demapper_shares_inverse": True}
    table = Table(24, 12, 16, [2.4] * 10, np.zeros((10, 2)), readout=readout, extra=shares)
    r, h, _ = map(torch.tensor, problem(0, 24, 12, 16, n0=40.0, count=20))
    seen, rounded = (
        Observation.of(Channel(h), r[:, None], 40.0),
        PSADMMModel().bit_true(table, 16, 14),
    )
    assert (PSADMM(table).soft(seen) - rounded.soft(seen)).abs().max() < LLR_ERROR


def test_products_are_exact_at_the_largest_sizes_and_shifts_go_both_ways():
    rng = torch.Generator().manual_seed(0)
    matrix = 2**19 - 1 - torch.randint(9, (1, 1, 1024, 2), generator=rng)
    x = 2**23 - 1 - torch.randint(9, (1, 1, 1024, 2), generator=rng)
    assert product(matrix, x)[0, 0, 0, 1] == (matrix * x.flip(-1)).sum() > 2**52
    assert shift(torch.tensor(-6), torch.tensor([2, 1, 0, -2])).tolist() == [-1, -3, -6, -24]


def test_a_word_that_is_too_short_names_the_layer_and_the_remedy(cli, refusal):
    table = Table(8, 2, 16, [0.001, 300, 0.1, 4], np.zeros((4, 2)))
    table.save("t.json")
    command = ["export", "table=t.json", "golden=1", "output=g"]
    message = refusal(*command, "word_length=9")
    assert "In layer 3, rho is 0.1" in message and "word length of 10 or more" in message
    assert not Path("g").exists()
    cli(*command, "word_length=10")
    replace(table, rho=[1, 1e-9, 1, 1]).save("wide.json")
    assert ". Train with inverses=1" in refusal("export", "table=wide.json", *command[2:])
    random_table(0, 8, 2, 256).save("dense.json")
    assert "7 or more" in refusal("export", "table=dense.json", *command[2:], "word_length=6")


def test_the_study_and_the_name_of_a_word_length(cli, rows):
    Table(16, 4, 16, [0.05, 0.05, 35, 8], [[0, 0]] * 4).save("t.json")
    common = ["evaluate", "table=t.json", "budget.max_bits=2e4", "budget.min_channels=16"]
    printed = cli(*common, "study=quantization", "study.bits=[]", "snr_db=8:3:17", "output_dir=q")
    assert "7-bit signals are left out. In layer 2" in printed
    found = {row["detector"]: row for row in rows("q/results.csv")}
    short, long = found["8-bit signals"], found["14-bit signals"]
    assert abs(float(long["loss_db"])) < 0.05
    assert abs(float(long["coded_loss_db"])) < 0.05
    assert float(short["coded_snr_db"]) > float(long["coded_snr_db"])
    assert float(long["saturated_llr"]) > float(long["coded_saturated_llr"])

    cli(*common, "detectors=[learned,learned_w14]", "snr_db=8", "output_dir=e")
    exact, rounded = rows("e/results.csv")
    assert "14-bit" in rounded["label"]
    assert float(rounded["ber"]) == pytest.approx(float(exact["ber"]), rel=0.03)
