import subprocess
import sys
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import algorithm_1, each, gaussian, problem, random_table, with_by_snr

from unfolded import PSADMM, Table, UnfoldedError, pretrained
from unfolded.detectors import inputs
from unfolded.evaluation import probe
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.models.parameters import Layout
from unfolded.models.ps_admm.model import PSADMMModel
from unfolded.system import System
from unfolded.tables.table import Readout

QAMS = st.sampled_from([4, 16, 64, 256])


@given(st.integers(0, 999), QAMS, st.sampled_from(["none", "matrix"]), st.booleans(), st.booleans())
def test_every_path_follows_the_papers_equations(seed, qam, normalize, shared, trainable):
    users = 1 + seed % 6
    table = random_table(seed, 7, users, qam, 1 + seed % 5, normalize, shared)
    r, h, _ = problem(seed, 7, users, qam)
    expected = each(partial(algorithm_1, table), 3 * r, 3 * h)
    assert_allclose(PSADMM(table, trainable=trainable)(3 * r, 3 * h), expected, atol=1e-9)


def test_each_vector_stops_on_its_own_residual():
    table = Table.constant(System(12, 6, 16), 6.0, [3.0, 12.0], 30)
    r, h, _ = problem(1, 12, 6, 16, count=20)
    stopped = PSADMM(table, tolerance=1e-2)(r, h)
    assert_allclose(stopped, each(partial(algorithm_1, table), r, h, 1e-2), atol=1e-9)
    assert abs(stopped - PSADMM(table)(r, h)).max() > 1e-3


@pytest.mark.parametrize("shared", [False, True])
def test_batch_axes_chunks_and_a_reused_factorisation(shared, monkeypatch):
    monkeypatch.setattr(inputs, "CHUNK_SYMBOLS", 18)
    table, rng = random_table(0, 12, 6, 16, shared=shared), np.random.default_rng(0)
    h, r = gaussian(rng, 2, 3, 12, 6), 5 * gaussian(rng, 2, 3, 12, 5)
    detector = PSADMM(table)
    x = detector(r, h)
    assert_allclose(x[1, 2, :, 4], algorithm_1(table, r[1, 2, :, 4], h[1, 2]), atol=1e-9)
    channel = detector.factorize(h)
    monkeypatch.delattr(torch.linalg, "eigh")
    monkeypatch.delattr(torch.linalg, "cholesky_ex")
    assert_allclose(detector(r, channel), x, atol=1e-9)


def test_a_shared_rho_needs_no_eigendecomposition(monkeypatch):
    monkeypatch.delattr(torch.linalg, "eigh")
    table, (r, h, _) = random_table(0, 12, 6, 16, shared=True), problem(0, 12, 6, 16)
    assert_allclose(PSADMM(table)(r, h), each(partial(algorithm_1, table), r, h), atol=1e-9)


@pytest.mark.parametrize("loss", [1, 1e-6, 1e-25, 1e20])
def test_single_precision_at_any_path_loss(table, loss):
    r, h, _ = problem(2, 12, 6, 16)
    x = PSADMM(table)(*(torch.tensor(loss * a, dtype=torch.complex64) for a in (r, h)))
    assert x.dtype == torch.complex64
    assert_allclose(x, each(partial(algorithm_1, table), r, h), atol=1e-3)


def test_gradients_match_finite_differences():
    detector = PSADMM(random_table(3, 4, 2, 16, layers=3), trainable=True)
    r, h = (torch.tensor(a, requires_grad=True) for a in problem(3, 4, 2, 16, count=1)[:2])

    def run(r, h, values):
        return torch.func.functional_call(detector, {"raw": values}, (r, h))

    assert torch.autograd.gradcheck(run, (r, h, detector.raw))
    assert torch.autograd.gradcheck(lambda r, v: run(r, h.detach(), v), (r, detector.raw))


@given(st.lists(st.floats(width=32, allow_nan=False), min_size=5, max_size=5))
def test_any_raw_values_keep_the_constraint_in_float32(values):
    model = PSADMMModel()
    free = torch.tensor(values).double()
    table = model.table(Layout(model.parameters_for(256), 1).values(free), vars(System(4, 4, 256)))
    assert (table.alpha.astype("f4") < table.rho.astype("f4") * np.float32([1, 4, 16, 64])).all()


@pytest.mark.parametrize("shared", [False, True])
def test_degenerate_input_gives_finite_results(shared):
    detector = PSADMM(random_table(0, 12, 6, 16, shared=shared))
    _, h, x = problem(0, 12, 6, 16)
    h[0, :, 1], h[1, :, 2], h[2] = h[0, :, 0], 0, 0
    r = (h @ x[..., None])[..., 0]
    assert np.isfinite(detector(r, h)).all()
    assert np.isfinite(detector.llr(r, h, 0.0)).all()
    assert detector(r[:0], h[:0]).shape == (0, 6)
    assert detector(r[..., None][..., :0], h).shape == (4, 6, 0)
    assert detector.llr(r[:0], h[:0], 1.0).shape == (0, 6, 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r, h: (h, r), "swapped"),
        (lambda r, h: (r[:, 1:], h), "shape"),
        (lambda r, h: (r[:, 1:], h[..., 1:, :]), "table is for 12x6"),
        (lambda r, h: (r * np.nan, h), "r holds NaN"),
        (lambda r, h: (r, h + np.inf), "h holds NaN"),
        (lambda r, h: ("r", h), "numeric"),
    ],
)
def test_bad_input_is_named(table, change, message):
    with pytest.raises(UnfoldedError, match=message):
        PSADMM(table)(*change(*problem(0, 12, 6, 16)[:2]))


def test_llrs_follow_the_documented_equations(table):
    (r,), (h,), _ = problem(5, 12, 6, 16, n0=4.0, count=1)
    scale = np.sqrt(np.mean(abs(h) ** 2))
    r, h, n0, c = r / scale, h / scale, 4.0 / scale**2, table.readout
    before = Table(12, 6, 16, table.rho[:-1], table.alpha[:-1])
    gram, matched = h.conj().T @ h, h.conj().T @ r
    x0, earlier = algorithm_1(table, r, h), algorithm_1(before, r, h)
    y = matched - gram @ x0
    s = x0 - (y - (matched - gram @ earlier)) / table.rho[-1]
    u = c.symbol_weight * s + c.estimate_weight * x0 + c.dual_weight * y / table.rho[-1]
    w = np.linalg.inv(gram + c.rho_scale * n0 / 10 * np.eye(6))
    g = np.diag(w @ gram).real
    d = w @ (matched - gram @ u) / g
    v = c.noise_weight * n0 * np.diag(w @ gram @ w).real / g**2
    v += c.correction_weight * np.mean(abs(d) ** 2)
    p = np.exp(-(((u + d).real[:, None] - [-3, -1, 1, 3]) ** 2) / v[:, None])
    llr = PSADMM(table).llr(r, h, n0)
    assert_allclose(llr[:, 0], np.log(p[:, :2].sum(1) / p[:, 2:].sum(1)), atol=1e-8)
    assert_allclose(llr[:, 2], np.log(p[:, [0, 3]].sum(1) / p[:, 1:3].sum(1)), atol=1e-8)


def test_the_quiet_read_out_takes_over_as_the_noise_falls(table):
    r, h, _ = problem(5, 12, 6, 16, count=1)
    h /= np.sqrt(np.mean(abs(h) ** 2))
    quiet = Readout(0.9, 0.1, 0.2, 400.0, 2.0, 0.1)
    halfway = Readout(0.7, 0.3, 0.1, 40.0, 1.5, 0.2)
    both = PSADMM(replace(table, extra={"quiet_readout": asdict(quiet) | {"below": 0.5}}))
    for n0, readout in ((600.0, table.readout), (6.0, halfway), (0.06, quiet)):
        expected = PSADMM(replace(table, readout=readout)).llr(r, h, n0)
        assert_allclose(both.llr(r, h, n0), expected, rtol=1e-9)
        assert_allclose(both.llr(r.astype("c8"), h.astype("c8"), n0), expected, 1e-2, 1e-2)


@pytest.mark.parametrize(("users", "qam", "snr_db"), [(64, 64, 20.1), (128, 4, 10.1)])
def test_the_signs_of_a_shipped_tables_llrs_are_as_good_as_its_decisions(users, qam, snr_db):
    detector = PSADMM(pretrained(128, users, qam, 30))
    batches = Link(System(128, users, qam)).batches(Stream.TEST, "test", 2**17)
    signs = [
        (detector.soft(b.observe(snr_db + 0.1)) > 0) != detector.qam.bits(b.x) for b in batches
    ]
    assert torch.cat(signs).float().mean() < probe.ber(detector, batches, snr_db)


def test_imports_stay_light():
    code = (
        "import sys, unfolded; unfolded.PSADMM, unfolded.AdaptivePSADMM, unfolded.pretrained();"
        "assert not {'lightning', 'hydra', 'matplotlib'} & set(sys.modules);"
        "unfolded.train, unfolded.evaluate; assert 'lightning' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("form", ["torch", "kernel", "factorized"])
@pytest.mark.parametrize("by_snr", [False, True])
def test_idle_users_leave_the_llrs_of_the_others_right(monkeypatch, form, by_snr):
    if form == "torch":
        monkeypatch.setenv("UNFOLDED_KERNEL", "torch")
    table = pretrained(128, 32, 16)
    detector = PSADMM(table if by_snr else replace(table, extra={}))
    _, h, x = problem(0, 128, 32, 16, count=20)
    h[..., ::2] = 0
    r, h = (h @ x[..., None])[..., 0].astype("c8"), h.astype("c8")
    llr = detector.llr(r, detector.factorize(h) if form == "factorized" else h, 1e-3)
    assert ((llr > 0) == detector.qam.bits(x))[:, 1::2].all()


@given(st.sampled_from([4, 16, 256]), st.sampled_from(["c8", "c16"]), st.booleans())
def test_unit_energy_only_changes_the_scale(qam, dtype, by_snr):
    table = random_table(0, 12, 6, qam)
    table = with_by_snr(table) if by_snr else table
    r, h, x = problem(2, 12, 6, qam)
    energy = np.mean(np.arange(1, qam**0.5, 2) ** 2) * 2
    unit, integer = PSADMM(table, unit_energy=True), PSADMM(table)
    arguments = (r / energy**0.5).astype(dtype), h.astype(dtype), 0.5 / energy
    assert_allclose(unit(*arguments) * energy**0.5, integer(r, h, 0.5), atol=5e-3)
    assert_allclose(unit.llr(*arguments), integer.llr(r, h, 0.5), 1e-2, 1e-2)
    assert_allclose(unit.qam.modulate(integer.qam.bits(x)), x / energy**0.5, atol=1e-6)
    assert_allclose(unit.qam.slice(1.02 * x / energy**0.5), x / energy**0.5, atol=1e-6)
