"""Detectors behave as torch modules do."""

import enum
import io

import numpy as np
import pytest
import torch
from support import ROOT, problem, random_adaptive, random_table

from unfolded import PSADMM, QAM, AdaptivePSADMM, Table
from unfolded.detectors.linear import MMSE

MAKERS = {
    "ps_admm": lambda seed, **options: PSADMM(random_table(seed, 6, 3, 16, 2 + seed), **options),
    "shared": lambda seed, **options: PSADMM(
        random_table(seed, 6, 3, 16, 2, shared=True), **options
    ),
    "adaptive": lambda seed, **options: AdaptivePSADMM(
        random_adaptive(seed, 2 + seed, qam=16), 2 + seed, **options
    ),
}
each_model = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def tensors(dtype=torch.complex128):
    return [torch.tensor(a).to(dtype) for a in problem(0, 6, 3, 16)[:2]]


class Both(torch.nn.Module):
    def __init__(self, detector):
        super().__init__()
        self.detector = detector

    def forward(self, r, h, n0):
        return self.detector(r, h, n0), self.detector.llr(r, h, n0)


def assert_same(found, expected, tolerance=1e-9):
    for a, b in zip(found, expected, strict=True):
        torch.testing.assert_close(a, b, rtol=tolerance, atol=tolerance)


@each_model
@pytest.mark.parametrize("trainable", [(False, False), (True, True), (False, True), (True, False)])
def test_a_state_dict_carries_the_whole_detector(make, trainable):
    saved, loaded = (Both(make(seed, trainable=t)) for seed, t in enumerate(trainable))
    for parameter in saved.parameters():
        parameter.data += 0.1
    loaded(*tensors(torch.complex64), 0.5)  # So that anything it keeps is stale.
    torch.save(saved.state_dict(), file := io.BytesIO())
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_same(loaded(*tensors(), 0.5), saved(*tensors(), 0.5))
    assert_same(loaded(*tensors(torch.complex64), 0.5), saved(*tensors(torch.complex64), 0.5), 1e-3)


def test_the_read_out_travels_and_an_empty_state_is_refused(table):
    detector = PSADMM(random_table(0, 4, 2, 4))
    detector.load_state_dict(PSADMM(table, tolerance=0.1).state_dict())
    assert (detector.table, detector.tolerance, detector.qam.order) == (table, 0.1, 16)
    with pytest.raises(RuntimeError, match="Missing key"):
        detector.load_state_dict({})


@pytest.mark.parametrize("trainable", [False, True])
def test_a_released_state_dict_loads(table, trainable):
    state = torch.load(ROOT / "tests/fixtures/version-1-state.pt", weights_only=True)
    detector = PSADMM(random_table(0, 12, 6, 16), trainable=trainable)
    detector.load_state_dict(state)
    np.testing.assert_allclose(detector.table.alpha, table.alpha)


@pytest.mark.parametrize("make", [MAKERS["ps_admm"], MAKERS["adaptive"]])
def test_compile_export_and_vmap(make):
    module, (r, h) = Both(make(0)), tensors(torch.complex64)
    n0 = torch.full((4,), 0.5)
    expected = module(r, h, n0)
    torch.compiler.reset()
    compiled = torch.compile(module, fullgraph=True, backend="eager")
    assert_same(compiled(r, h, 0.5), expected, 2e-3)
    exported = torch.export.export(module, (2 * r, h + 1, n0 / 2)).module()
    assert_same(exported(r, h, n0), expected, 2e-3)
    assert_same(torch.vmap(module)(r, h, n0), expected, 2e-3)


def test_the_stop_rule_and_baselines_compile():
    r, h = tensors()
    for detector in (MAKERS["ps_admm"](3, tolerance=0.5), MMSE(16)):
        torch.compiler.reset()
        compiled = torch.compile(detector, fullgraph=True, backend="eager")
        assert_same([compiled(r, h, 0.5)], [detector(r, h, 0.5)])


@each_model
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.skipif(not enum.__file__.endswith(".py"), reason="torch needs the stdlib's source")
def test_jvp_matches_finite_differences(make, dtype):
    module, point, step = Both(make(0)), tensors(), 1e-6
    direction = [x.roll(1, 0) for x in point]
    ahead, behind = (
        module(*(x + s * d for x, d in zip(point, direction, strict=True)), 0.5)
        for s in (step, -step)
    )
    arguments = (tuple(x.to(dtype) for x in xs) for xs in (point, direction))
    _, tangents = torch.func.jvp(lambda r, h: module(r, h, 0.5), *arguments)
    expected = [(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]
    assert_same([t.to(e) for t, e in zip(tangents, expected, strict=True)], expected, 2e-2)


@each_model
@pytest.mark.parametrize("trainable", [False, True])
def test_the_gradient_of_llrs_is_finite_for_an_orthogonal_channel(make, trainable):
    detector = make(0, trainable=trainable)
    h = torch.eye(6, 3, dtype=torch.complex64, requires_grad=True)
    detector.llr(tensors(torch.complex64)[0][0], h, 0.1).sum().backward()
    assert h.grad.abs().sum() > 0
    assert all(x.grad.isfinite().all() for x in (h, *detector.parameters()))


@each_model
def test_llr_gradients_match_finite_differences(make):
    r, h = (x[:1].requires_grad_() for x in tensors())
    assert torch.autograd.gradcheck(
        lambda r, h: make(0).llr(r, h, 2.0), (r, h), fast_mode=True, atol=1e-4
    )


def test_qam_takes_what_the_detector_returns():
    r, h, x = problem(0, 12, 2, 16, n0=0.01)
    qam, estimate = QAM(16), PSADMM(Table(12, 2, 16, [0.01], [[0, 0]]))(r, h)
    assert isinstance(qam.slice(estimate), np.ndarray)
    assert (qam.slice(estimate) == x).all()
    assert (qam.modulate(qam.bits(estimate)) == x).all()
    assert not qam.bit_errors(estimate, x).any()
    assert ((qam.llr(estimate, 0.1) > 0) == qam.bits(x)).all()
