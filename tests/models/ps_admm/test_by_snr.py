"""Each form of the detector applies the section `by_snr`, and each file carries it."""

import subprocess
from dataclasses import astuple, replace

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import ROOT, algorithm_1, needs, problem, random_table, with_by_snr

from unfolded import PSADMM, Table, UnfoldedError, pretrained
from unfolded.detectors.linear import MMSE
from unfolded.evaluation import probe
from unfolded.export import export
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.ps_admm.by_snr import at_noise
from unfolded.tables.fixed_point import quantize
from unfolded.tables.table import Readout

FIXTURES = ROOT / "tests/fixtures"
TABLE = with_by_snr(random_table(0, 12, 6, 16))
NOISES = [300.0, 20.0, 3.0, 0.4, 0.001]  # From below the section's first SNR to above its last.


def plain_table_at(table, h, n0):
    """A table without the section, which has the numbers that the manual gives for this SNR."""
    section = {name: np.array(column) for name, column in table.extra["by_snr"].items()}
    snr_db = 10 * np.log10(table.users * 2 * (table.qam - 1) / 3 * np.mean(abs(h) ** 2) / n0)

    def linear(column):
        return np.interp(snr_db, section["snr_db"], column)

    def geometric(name):
        return np.exp(linear(np.log(section[name])))

    factor, share = geometric("rho_factor"), linear(section["alpha_factor"] / section["rho_factor"])
    weights = (linear(section[f"{name}_weight"]) for name in ("symbol", "estimate", "dual"))
    readout = Readout(*weights, *map(geometric, ("rho_scale", "noise_weight", "correction_weight")))
    rho, alpha = table.rho * factor, table.alpha * factor * share
    return replace(table, rho=rho, alpha=alpha, readout=readout, extra={})


def assert_follows_the_manual(table, dtype, tolerance):
    r, h, _ = problem(1, 12, 6, table.qam, n0=1e-3, count=len(NOISES))
    h = h * np.linspace(0.7, 1.4, len(NOISES))[:, None, None]
    arguments = r.astype(dtype), h.astype(dtype), np.array(NOISES)
    found = zip(PSADMM(table)(*arguments), PSADMM(table).llr(*arguments), strict=True)
    for (estimate, llr), one_r, one_h, n0 in zip(found, r, h, NOISES, strict=True):
        plain = plain_table_at(table, one_h, n0)
        assert_allclose(estimate, algorithm_1(plain, one_r, one_h), atol=tolerance)
        assert_allclose(llr, PSADMM(plain).llr(one_r, one_h, n0), 10 * tolerance, 10 * tolerance)


@given(st.integers(0, 99), st.sampled_from([4, 16, 256]), st.sampled_from(["matrix", "none"]))
def test_torch_follows_the_manual(seed, qam, normalize):
    table = with_by_snr(random_table(seed, 12, 6, qam, normalize=normalize), seed)
    assert_follows_the_manual(table, "c16", 1e-8)


@pytest.mark.parametrize("shared", [False, True])
def test_the_kernel_follows_the_manual(instruction_set, shared):
    assert_follows_the_manual(with_by_snr(random_table(0, 12, 6, 16, shared=shared)), "c8", 2e-3)


@needs("octave")
def test_the_octave_reference_follows_the_manual(tmp_path):
    (r,), (h,), _ = problem(1, 12, 6, 16, count=1)
    export(TABLE, tmp_path / "table.mat")
    scipy.io.savemat(tmp_path / "link.mat", {"H": 2 * h, "r": 2 * r[:, None], "noises": NOISES})
    script = (
        f"addpath('{ROOT / 'examples/matlab'}'); load link.mat; t = load('table.mat');"
        "for k = 1:numel(noises) [~, x0(:, k)] = psadmm(t, H, r, noises(k)); end; save -v7 x.mat x0"
    )
    subprocess.run(["octave", "--no-gui", "--norc", "--eval", script], cwd=tmp_path, check=True)
    expected = [algorithm_1(plain_table_at(TABLE, 2 * h, n0), r, h) for n0 in NOISES]
    assert_allclose(scipy.io.loadmat(tmp_path / "x.mat")["x0"].T, expected, atol=1e-8)


def test_the_sionna_block_follows_the_manual():
    pytest.importorskip("sionna.phy")
    from unfolded.sionna import Detector

    r, h, _ = problem(1, 12, 6, 16, count=1)
    y, covariance = r / 10**0.5, np.eye(12, dtype=complex) * 3.0 / 10  # At unit symbol energy.
    llr = Detector(TABLE)(*map(torch.tensor, (y, h, covariance)))
    assert_allclose(llr, PSADMM(plain_table_at(TABLE, h, 3.0)).llr(r, h, 3.0), 1e-4, 1e-4)


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_without_n0_the_layers_hold_as_they_are(dtype):
    (r,), (h,), _ = problem(1, 12, 6, 16, count=1)
    estimate = PSADMM(TABLE)(r.astype(dtype), h.astype(dtype))
    assert_allclose(estimate, algorithm_1(TABLE, r, h), atol=1e-3)


@pytest.mark.parametrize("gain", [1e-6, 1e4])
def test_a_gain_on_channel_signal_and_noise_changes_nothing(gain):
    r, h, _ = problem(1, 12, 6, 16)
    llr = PSADMM(TABLE).llr((gain * r).astype("c8"), (gain * h).astype("c8"), 3.0 * gain**2)
    assert_allclose(llr, PSADMM(TABLE).llr(r, h, 3.0), 5e-3, 5e-3)


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
@pytest.mark.parametrize("bits", [None, 6])
def test_each_file_that_can_be_read_carries_the_section(tmp_path, suffix, bits):
    table = quantize(TABLE, bits) if bits else TABLE
    export(table, path := tmp_path / f"table.{suffix}")
    assert Table.load(path).extra["by_snr"] == TABLE.extra["by_snr"]


@pytest.mark.parametrize("suffix", ["tex", "md"])
def test_a_printed_table_has_a_row_for_each_snr(tmp_path, suffix):
    section = TABLE.extra["by_snr"] | {"rho_factor": [7.25, 6.5, 5.75, 4.5]}
    export(replace(TABLE, extra={"by_snr": section}), path := tmp_path / f"table.{suffix}")
    lines = path.read_text("utf-8").splitlines()
    if suffix == "tex":  # To fit a column, it is turned.
        turned = [line.split(" & ") for line in lines if line.startswith(("SNR", r"$\rho$ factor"))]
        lines = [" ".join(cells) for cells in zip(*turned, strict=True)]
    for snr_db, factor in zip(section["snr_db"], section["rho_factor"], strict=True):
        assert any(f"{snr_db:g}" in line and f"{factor:g}" in line for line in lines)


@given(st.integers(0, 99), st.floats(-30, 120), st.integers(2, 12))
def test_the_constraint_holds_between_the_points_and_after_quantisation(seed, snr_db, bits):
    table = quantize(with_by_snr(random_table(seed, 12, 6, 64), seed), bits)
    n0 = torch.tensor([[[6 * 42 / 10 ** (snr_db / 10)]]])
    values = at_noise(PSADMM(table).current_values(n0), n0)
    # The gain is 1 / (1 - α_q / (4^(q-1)·ρ)).
    assert (values["rho"] > 0).all() and values["gain"].isfinite().all()
    assert (values["gain"] >= 1 - 1e-6).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha_factor": [99, 0, 0, 0]}, "alpha_factor is 99"),
        ({"snr_db": [0, 10, 10, 20]}, "must rise"),
        ({"rho_factor": [1, 1]}, "one number for each SNR"),
        ({"noise_weight": [1, 1, -1, 1]}, "noise_weight"),
        ({"rho": [1, 1, 1, 1]}, "must hold exactly"),
    ],
)
def test_a_damaged_section_is_named(change, message):
    with pytest.raises(UnfoldedError, match=message):
        PSADMM(replace(TABLE, extra={"by_snr": TABLE.extra["by_snr"] | change}))


@pytest.mark.parametrize(("dtype", "tolerance"), [("c16", 1e-9), ("c8", 5e-3)])
def test_a_table_of_release_0_5_gives_what_it_gave(dtype, tolerance):
    stored = np.load(FIXTURES / "release-0.5-ps-admm.npz")
    detector = PSADMM(Table.load(FIXTURES / "release-0.5-ps-admm.json"))
    arguments = stored["r"].astype(dtype), stored["h"].astype(dtype), stored["n0"]
    assert_allclose(detector(*arguments), stored["x0"], atol=tolerance)
    assert_allclose(detector.llr(*arguments), stored["llr"], tolerance, tolerance)


def test_a_shipped_table_keeps_its_layers_at_the_snr_of_its_training():
    table = pretrained(128, 64, 16)
    section = table.extra["by_snr"]
    row = np.abs(np.array(section["snr_db"]) - np.mean(table.training["snr_db"])).argmin()
    found = [column[row] for name, column in section.items() if name != "snr_db"]
    assert found == pytest.approx([1, 1, *astuple(table.readout)], rel=1e-4)


@pytest.mark.parametrize("qam", [16, 64])
def test_a_shipped_table_holds_its_own_between_its_points(qam):
    table = pretrained(128, 16, qam)
    batches = Link(table.system).batches(Stream.TEST, "between", 2**13)
    for snr_db in np.arange(0, min(table.training["snr_db"]), 0.5):
        ours, mmse = (probe.ber(each, batches, snr_db) for each in (PSADMM(table), MMSE(qam)))
        assert ours <= 1.05 * mmse, snr_db


def test_the_factors_of_a_tall_system_cost_nothing_just_above_its_training():
    table = pretrained(128, 16, 64)
    batches, snr_db = Link(table.system).batches(Stream.TEST, "above", 2**17), 17.0
    plain = probe.ber(PSADMM(replace(table, extra={})), batches, snr_db)
    assert 0 < probe.ber(PSADMM(table), batches, snr_db) <= 1.5 * plain
