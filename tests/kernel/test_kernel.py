"""The compiled kernel against the torch reference in double precision."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import (
    ROOT,
    gaussian,
    hardware_tables,
    problem,
    random_adaptive,
    random_guarded,
    random_layerless,
    random_table,
    with_by_snr,
)

from unfolded import PSADMM, AdaptivePSADMM, UnfoldedError, pretrained
from unfolded.kernel import layout, native

SIZES = st.integers(1, 41).flatmap(lambda u: st.tuples(st.integers(u + u // 2, 70), st.just(u)))


def signals(seed, antennas, users, qam, vectors, count=2):
    _, h, _ = problem(seed, antennas, users, qam, count=count)
    x = np.stack([problem(seed + t, 1, users, qam, count=count)[2] for t in range(vectors)], -1)
    r = h @ x + gaussian(np.random.default_rng(seed), count, antennas, vectors)
    return torch.tensor(r, dtype=torch.complex64), torch.tensor(h, dtype=torch.complex64)


def mixed_signals(seed, size, vectors, count=2):
    """With an order for each user, and one idle user on the first channel."""
    orders = np.random.default_rng(seed).choice([4, 16, 64, 256, 1024][: 1 + seed % 5], size[1])
    r, h = signals(seed, *size, orders, vectors, count)
    h[0, :, seed % size[1]] = 0
    return r, h, orders


def occasional_prior(seed, shape):
    rng = torch.Generator().manual_seed(seed)
    return 3 * torch.randn(shape, generator=rng) if seed % 3 == 0 else None


def assert_agrees(method, r, h, *arguments, ties=False, within=5e-3):
    """With `ties`, up to 3% of the outputs may differ, if rounding decides between candidates.

    Each of those must lie among what the reference gives for inputs that differ by rounding.
    """
    fast, exact = method(r, h, *arguments), method(r.cdouble(), h.cdouble(), *arguments)
    assert fast.shape == exact.shape
    assert fast.isfinite().all()
    fast, exact = parts(fast), parts(exact)
    tolerance = within * (1 + exact.abs())
    apart = (fast - exact).abs() >= tolerance
    assert apart.double().mean() <= 0.03 * ties
    low, high, rng = exact, exact, torch.Generator().manual_seed(0)
    for _ in range(30):
        if not apart.any():
            return
        nudged = [x * (1 + 1e-5 * torch.randn(x.shape, generator=rng).double()) for x in (r, h)]
        other = parts(method(*nudged, *arguments))
        low, high = low.minimum(other), high.maximum(other)
        apart = (fast <= low - tolerance) | (fast >= high + tolerance)
    assert not apart.any(), f"{int(apart.sum())} outputs differ where nothing ties."


def parts(x):
    return torch.view_as_real(x) if x.is_complex() else x


@given(SIZES, st.sampled_from([4, 16, 64, 256]), st.integers(1, 31), st.integers(0, 99))
@example((1, 1), 16, 1, 0)
@example((1024, 3), 4, 2, 1)
@example((333, 131), 16, 7, 2)
def test_ps_admm(instruction_set, size, qam, vectors, seed):
    normalize = ["matrix", "none"][seed % 2]
    table = random_table(seed, *size, qam, 1 + seed % 4, normalize, shared=seed % 3 == 0)
    r, h = signals(seed, *size, qam, vectors)
    detector = PSADMM(table)
    for method in (detector, detector.llr):
        assert_agrees(method, 2 * r, 2 * h, 4.0)
        factorized = method(2 * r, detector.factorize(2 * h), 4.0)
        assert torch.allclose(factorized, method(2 * r, 2 * h, 4.0), rtol=5e-3, atol=5e-3)


@settings(max_examples=8)
@given(st.integers(2, 32), st.sampled_from([1, 1, 2, 5, 13, 37]), st.integers(0, 99))
@example(16, 1, 2)
@example(16, 13, 1)
@example(15, 37, 3)
@example(32, 1, 0)
def test_ps_admm_with_a_channel_in_each_lane(instruction_set, users, vectors, seed):
    """Each channel has its own N0, from below the section by_snr to above it, or none."""
    tables = hardware_tables(2 * users, users)
    tables += [with_by_snr(random_table(seed, 2 * users, users, qam)) for qam in (4, 64, 256)]
    detector = PSADMM(tables[seed % len(tables)], unit_energy=seed % 5 == 4)
    r, h = signals(seed, 2 * users, users, detector.table.qam, vectors, count=19)
    h[:3, :, seed % users] = 0
    n0 = users * torch.logspace(2, -3, 19)
    assert_agrees(detector.llr, r, h, n0)
    assert_agrees(detector, r, h, n0 * (torch.arange(19) != 5))
    assert not detector(r, h, n0)[:3, seed % users].any()


@pytest.mark.parametrize("vectors", [1, 24])
def test_a_trained_table_keeps_the_tolerance_of_the_manual(instruction_set, vectors):
    """Its steep layers amplify rounding where a vector lies between two decisions."""
    detector = PSADMM(pretrained(128, 16))
    r, h = signals(0, 128, 16, 16, vectors, count=480 // vectors)
    r += 30**0.5 * torch.randn(r.shape, dtype=r.dtype, generator=torch.Generator().manual_seed(0))
    for method in (detector, detector.llr):
        fast, exact = parts(method(r, h, 31.0)), parts(method(r.cdouble(), h.cdouble(), 31.0))
        errors = (fast - exact).abs() / (1 + exact.abs())
        assert errors.median() < 1e-5
        assert (errors > 5e-3).double().mean() < 0.002


@pytest.mark.parametrize(("users", "count", "vectors"), [(6, 2, 50), (6, 19, 2), (33, 1, 9)])
def test_the_stop_rule(instruction_set, users, count, vectors):
    table = random_table(0, 2 * users, users, 16, 30, shared=True)
    r, h = signals(0, 2 * users, users, 16, vectors, count)
    stopping = PSADMM(table, tolerance=0.1)
    assert_agrees(stopping, r, h)
    assert_agrees(stopping.llr, r, h, 1.0)
    assert (stopping(r, h) - PSADMM(table)(r, h)).abs().max() > 0.02


@given(SIZES, st.sampled_from([1, 1, 2, 5, 25, 64]), st.integers(1, 27), st.integers(0, 99))
@example((1, 1), 3, 1, 0)
@example((1024, 3), 4, 2, 1)
@example((333, 131), 2, 7, 2)
def test_adaptive(instruction_set, size, branches, vectors, seed):
    r, h, orders = mixed_signals(seed, size, vectors)
    detector = AdaptivePSADMM(random_adaptive(seed, 1 + seed % 5), branches)
    for method in (detector, detector.llr):
        assert_agrees(method, r, h, 1.0, orders, ties=branches > 1)


@settings(max_examples=12)
@given(
    SIZES, st.sampled_from([0, 0, 1, 3, 4, 6, 8, 20, 64]), st.integers(1, 37), st.integers(0, 99)
)
@example((2, 1), 8, 1, 0)
@example((4, 4), 8, 1, 3)
@example((64, 16), 8, 40, 1)
@example((12, 9), 64, 3, 6)
@example((150, 131), 2, 3, 2)
@example((6, 5), 4, 21, 3)
@example((6, 5), 3, 5, 4)
def test_guard_search_and_prior(instruction_set, size, paths, vectors, seed):
    r, h, orders = mixed_signals(seed, size, vectors, count=21 if vectors == 1 else 2)
    make = random_adaptive if seed % 7 == 6 else random_guarded
    detector = AdaptivePSADMM(make(seed, 1 + seed % 5), 1 + 2 * (seed % 4 == 1), paths)
    prior = occasional_prior(seed, detector.llr(r, h, 1.0, orders).shape)
    for method in (detector, detector.llr):
        assert_agrees(partial(method, prior=prior), r, h, 1.0, orders, ties=True, within=0.03)


@settings(max_examples=10)
@given(SIZES, st.sampled_from([0, 1, 4, 8, 16]), st.integers(1, 19), st.integers(0, 99))
@example((4, 4), 4, 1, 1)
@example((8, 5), 8, 11, 3)
def test_without_layers(instruction_set, size, paths, vectors, seed):
    r, h, orders = mixed_signals(seed, size, vectors, count=21 if vectors == 1 else 2)
    detector = AdaptivePSADMM(random_layerless(seed), paths=paths)
    prior = occasional_prior(seed, detector.llr(r, h, 1.0, orders).shape)
    assert_agrees(partial(detector, prior=prior), r, h, 1.0, orders, ties=True, within=0.03)

    def limited(*arguments):  # MMSE alone has LLRs beyond the range of a float's odds.
        return detector.llr(*arguments, prior=prior).clamp(-35, 35)

    assert_agrees(limited, r, h, 1.0, orders, ties=True, within=0.03)


def test_the_header_declares_the_layout_that_python_packs():
    text = re.sub(
        r"/\*.*?\*/", "", (ROOT / "unfolded/kernel/c/layout.h").read_text("utf-8"), flags=re.S
    )
    bodies = {name: body for body, name in re.findall(r"struct \{(.*?)\} (\w+);", text, re.S)}

    def members(structure):
        names = []
        for declaration in bodies[structure].split(";")[:-1]:
            kind, *own = re.findall(r"[a-z]\w*", declaration)
            nested = [""] if kind == "float" else [f"_{name}" for name in members(kind)]
            names += [outer + inner for outer in own for inner in nested]
        names = [re.sub(r"^veto_(fit_)?", "paths_veto_", name) for name in names]
        return [re.sub(r"^(noisy|plain)_|(?<=^paths_)fit_", "", name) for name in names]

    for name, order in (("ps_admm", layout.PS_ADMM), ("adaptive", layout.ADAPTIVE)):
        assert (members(f"{name}_table"), members(f"{name}_layer")) == order[1:]
    assert members("layout_mark") == ["mark", "version", "kind", "layers", "planes"]
    assert f"#define LAYOUT_VERSION {layout.VERSION}\n" in text
    assert float(re.search(r"LAYOUT_MARK (\S+)f", text)[1]) == layout.MARK


@pytest.mark.parametrize(("antennas", "users"), [(4, 2), (8, 4), (20, 16), (30, 24)])
def test_a_result_does_not_depend_on_its_lane(instruction_set, antennas, users):
    detector = AdaptivePSADMM(random_guarded(0, qam=16), paths=8)
    r, h = signals(0, antennas, users, 16, 37, count=35)
    by_vector, by_channel = detector.llr(r, h, 1.0), detector.llr(r[..., 5], h, 1.0)
    assert torch.equal(by_channel, by_vector[:, :, 5])
    assert torch.equal(detector.llr(r[19, :, 5], h[19], 1.0), by_channel[19])


@pytest.mark.parametrize("vectors", [1, 37])
def test_ps_admm_gives_a_channel_the_same_in_any_lane(instruction_set, vectors):
    detector = PSADMM(with_by_snr(random_table(0, 12, 7, 16)))
    (r, h), n0 = signals(0, 12, 7, 16, vectors, count=21), torch.logspace(-2, 2, 21)
    together = detector.llr(r, h, n0)
    assert torch.equal(detector.llr(r[3:], h[3:], n0[3:]), together[3:])
    assert torch.equal(detector.llr(r[6], h[6], n0[6]), together[6])


def test_the_default_device_leaves_the_table_on_the_cpu():
    r, h = signals(0, 9, 5, 16, 3)
    expected = [detector.llr(r, h, 1.0) for detector in detectors()]
    for detector, llr in zip(detectors(), expected, strict=True):
        with torch.device("meta"):
            assert torch.equal(detector.llr(r, h, 1.0), llr)
    with pytest.raises(UnfoldedError, match="Move it to the CPU"):
        native.run(
            native.Program(native.MMSE), native.Problem(r.to("meta"), h, torch.ones(())), True
        )


def detectors(antennas=9, users=5):
    return [
        PSADMM(random_table(0, antennas, users, 16)),
        PSADMM(random_table(0, antennas, users, 16, shared=True)),
        AdaptivePSADMM(random_adaptive(0, qam=16), 3),
        AdaptivePSADMM(random_guarded(0, qam=16), paths=8),
        AdaptivePSADMM(random_layerless(1, qam=16), paths=4),
    ]


@pytest.mark.parametrize("detector", detectors())
def test_strides_views_and_empty_batches(instruction_set, detector):
    r, h = signals(0, 9, 5, 16, 8, count=6)
    expected = detector.llr(r, h, 1.0)
    views = (
        lambda x: x.mT.contiguous().mT,
        lambda x: x.movedim(0, -1).contiguous().movedim(-1, 0),
        lambda x: x.repeat_interleave(2, -1).repeat_interleave(3, 0)[::3, :, 1::2],
        lambda x: x.conj().resolve_conj().conj(),
        lambda x: x.numpy()[::-1].copy()[::-1],
    )
    for view in views:
        assert (torch.as_tensor(detector.llr(view(r), view(h), 1.0)) == expected).all()
    shared = detector.llr(r[:1].expand(2, 3, -1, -1), h[:1].expand(2, 3, -1, -1), torch.ones(2, 3))
    assert (shared == expected[0]).all()
    assert detector(r[:0], h[:0], 1.0).shape == (0, 5, 8)
    assert detector.llr(r[..., :0], h, 1.0).shape == (6, 5, 0, 4)


@pytest.mark.parametrize("detector", detectors())
@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e4, 1e30])
def test_extreme_scales(instruction_set, detector, scale):
    r, h = signals(1, 9, 5, 16, 4)
    for method in (detector, detector.llr):
        assert torch.allclose(method(scale * r, scale * h, scale**2), method(r, h, 1.0), 1e-2, 1e-2)


@pytest.mark.parametrize("detector", [*detectors(40, 40), *detectors(12, 12)[:2]])
@pytest.mark.parametrize("n0", [0.0, 1e-9, 1.0, 1e30])
def test_singular_channels_give_finite_results(instruction_set, detector, n0):
    size = detector.table.users or 40
    r, h = signals(2, size, size, 16, 3, count=5)
    h[0], h[1], h[2, :, 1:] = 0, h[1, :, :1].clone(), 0
    h[3] *= torch.logspace(-12, 0, size)
    assert detector(r, h, n0).isfinite().all()
    assert detector.llr(r, h, n0).isfinite().all()


@pytest.mark.parametrize("detector", detectors())
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_values_that_are_not_finite_are_named(instruction_set, detector, bad):
    for i, name in enumerate("rh"):
        arrays = signals(0, 9, 5, 16, 30)
        arrays[i][-1, -1, -1] = bad
        with pytest.raises(UnfoldedError, match=f"{name} holds NaN"):
            detector(*arrays, 1.0)


def test_it_runs_by_itself_unless_a_gradient_is_needed(monkeypatch):
    calls, run = [], native.run
    monkeypatch.setattr(native, "run", lambda *arguments: calls.append(1) or run(*arguments))
    r, h = signals(0, 9, 5, 16, 2)
    for detector in detectors():
        calls.clear()
        detector(r, h, 1.0)
        detector(r.cdouble(), h, 1.0)
        assert detector(r.clone().requires_grad_(), h, 1.0).requires_grad
        assert len(calls) == 1


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize(("kind", "count", "vectors"), [(2, 2, 100), (0, 2, 98), (0, 49, 1)])
def test_threads_change_nothing(monkeypatch, openmp, kind, count, vectors):
    detector, (r, h) = detectors(40, 20)[kind], signals(0, 40, 20, 16, vectors, count)
    alone = detector.llr(r, h, 1.0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(
        native,
        "_has_openmp",
        lambda library: openmp and hasattr(library, "unfolded_work_in_parallel"),
    )
    with ThreadPoolExecutor(2) as pool:
        assert all(
            torch.equal(x, alone) for x in pool.map(lambda _: detector.llr(r, h, 1.0), range(4))
        )


def test_without_the_library_it_says_so_once_and_works():
    code = (
        "import sys, torch, unfolded; sys.modules['unfolded.kernel._library'] = None\n"
        "d = unfolded.PSADMM(unfolded.pretrained(128, 16, 4)); h = torch.eye(128, 16) + 0j\n"
        "for _ in range(2): assert (d.qam.slice(d(h.sum(1) * (1 - 1j), h)) == 1 - 1j).all()"
    )
    done = subprocess.run(
        [sys.executable, "-W", "always", "-c", code], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("slower torch path")) == (0, 1)
