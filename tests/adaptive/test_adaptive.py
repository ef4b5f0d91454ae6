"""The adaptive model against its equations in its README.md, and what it promises."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import problem, random_adaptive

import unfolded
from unfolded import QAM, AdaptivePSADMM, Table, UnfoldedError, pretrained
from unfolded.detectors.linear import MMSE
from unfolded.evaluation import probe
from unfolded.evaluation.error_counter import ErrorCounter
from unfolded.link.models import Kronecker, Rayleigh
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.system import System

ORDERS = [4, 16, 64, 256, 1024, 16]
PRIMES = (2, 3, 7, 11, 13)
pytestmark = pytest.mark.usefixtures("shortcuts")


def staircase(t, slope, side):
    """The boundary and the clipped margin of one real part."""
    b = min(range(2 - side, side - 1, 2), key=lambda boundary: abs(t - boundary))
    return b, min(max(slope * (t - b), -1), 1)


def equations(table, r, h, n0, orders, branches):
    """The estimate and the LLRs of one vector, in plain loops."""
    c, users = table.parameters, range(len(orders))
    sides, energy = [math.isqrt(q) for q in orders], 2 * (np.array(orders) - 1) / 3
    gram = h.conj().T @ h
    g = np.diag(gram).real
    mean, n = np.exp(np.log(g).mean()), n0 / g
    shift = c["rho"] * n0 / mean * (mean / g) ** c["balance"]
    rho = g / (1 / shift + c["ease"] * energy * n**2 / (1 + n**3))
    w = np.linalg.inv(gram + np.diag(rho))
    mu = 1 - rho * np.diag(w).real
    v = n0 * np.diag(w).real / mu
    f, z = w @ gram / mu[:, None], w @ h.conj().T @ r / mu
    traits = np.stack([0.8 - mu, 0.5 - n / v, v**2 / (v**2 + 4)])

    directions, left = [], n0 * w
    for _ in users:
        pivot = np.diag(left).real.argmax()
        directions.append(left[:, pivot] / math.sqrt(left[pivot, pivot].real))
        left = left - np.outer(directions[-1], directions[-1].conj())
    turns = [(1 + math.sqrt(5)) / 2, *np.sqrt(PRIMES)]

    history = []
    for j in range(branches):
        mix = [np.exp(2j * np.pi * j * turns[i]) / (i + 1) ** c["falloff"] for i in users]
        d = j ** c["reach"] * (mix @ np.array(directions)) if j else 0
        p, ts = np.zeros(len(orders), complex), []
        for k in range(table.layers):
            own = {
                name: c[f"{name}_trend"][k] @ traits
                for name in ("step", "sharpness", "reflection", "memory")
            }
            ts.append(p + (c["step"][k] + own["step"]) * (z - f @ p))
            t, s = ts[-1] + c["spread"][k] * d, np.zeros_like(p)
            slope = 1 + c["sharpness"][k] * np.exp(own["sharpness"]) / np.sqrt(v)
            for u, unit in itertools.product(users, (1, 1j)):
                s[u] += unit * sum(staircase((t[u] / unit).real, slope[u], sides[u]))
            s *= 1 - c["shrink"][k] * v / (v + energy)
            p = (
                s
                + (c["reflection"][k] + own["reflection"]) * (s - t)
                + (c["memory"][k] + own["memory"]) * (p - s)
            )
        history.append(ts[::-1][: 3 if branches > 1 else 1])
    ts = np.array([t for same_age in zip(*history, strict=True) for t in same_age])
    decided = [[QAM(q).slice(t[u]) for u, q in enumerate(orders)] for t in ts]
    misfit = np.array([np.linalg.norm(r - h @ x) ** 2 for x in decided])

    def doubt(t):
        slope = 1 + c["doubt_sharpness"] / np.sqrt(v)
        return np.array(
            [
                sum(1 - staircase(x, slope[u], sides[u])[1] ** 2 for x in (t[u].real, t[u].imag))
                for u in users
            ]
        )

    unsure = doubt(ts[0]).sum()
    logits = -c["temper"] * (misfit - misfit[0]) / n0 / (1 + c["thaw"] * unsure)
    logits[0] += c["anchor"] * unsure
    weights = np.exp(logits - logits.max()) / np.exp(logits - logits.max()).sum()
    t, leaks = weights @ ts, abs(f) ** 2 * (1 - np.eye(len(orders)))
    noise = n0 * np.diag(w @ gram @ w).real / mu**2
    variance = (
        c["own_noise"] * noise
        + c["own_leak"] * (v - noise)
        + c["scatter"] * weights @ abs(ts - t) ** 2
    )
    variance += leaks @ (c["prior_leak"] * v * energy / (v + energy) + c["doubt_leak"] * doubt(t))
    llr = np.zeros((len(orders), int(math.log2(max(orders)))))
    for u, q in enumerate(orders):
        llr[u, : int(math.log2(q))] = QAM(q).llr(t[u], variance[u])
    return ts[misfit.argmin()], llr / (1 + abs(llr) / c["llr_limit"])


@given(st.integers(0, 999), st.sampled_from([1, 2, 5]), st.sampled_from([0.05, 1.0, 30.0]))
def test_it_follows_the_documented_equations(seed, branches, n0):
    orders = np.roll(ORDERS, seed)[: 1 + seed % 6].tolist()
    table = random_adaptive(seed, 1 + seed % 5)
    (r,), (h,), _ = problem(seed, 7, len(orders), orders, n0, count=1)
    h = h * np.linspace(0.5, 2, len(orders))
    detector = AdaptivePSADMM(table, branches)
    estimate, llr = equations(table, r, h, n0, orders, branches)
    assert_allclose(detector(r, h, n0, orders), estimate, atol=1e-8)
    assert_allclose(detector.llr(r, h, n0, orders), llr, atol=1e-7)


def test_at_4_qam_it_holds_the_papers_iteration():
    """With step/μ = 2 and reflection = memory = ½, as in the derivation. Here μ is ½."""
    rng = np.random.default_rng(0)
    h = np.linalg.qr(rng.normal(size=(6, 3)) + 1j * rng.normal(size=(6, 3)))[0]
    r, rho, alpha, p = h @ rng.normal(size=3), 1.0, 0.4, np.zeros(3)
    for _ in range(4):  # Douglas-Rachford in p = s - y/ρ.
        t = 2 * (h.conj().T @ r + rho * p).real / (1 + rho) - p
        s = np.clip(t / (1 - alpha / rho), -1, 1)
        p = s + (s - t) / 2 + (p - s) / 2
    constants = {"step": 1, "sharpness": alpha / (rho - alpha), "reflection": 0.5, "memory": 0.5}
    table = Table(
        model="adaptive", parameters={"rho": rho} | {k: [v] * 4 for k, v in constants.items()}
    )
    assert_allclose(AdaptivePSADMM(table)(r, h, 1.0, 4).real, t, atol=1e-12)


@pytest.mark.parametrize("dtype", ["c8", "c16"])
@pytest.mark.parametrize("branches", [1, 6])
def test_an_idle_user_changes_nothing_for_the_others(adaptive, dtype, branches):
    r, h, _ = (a.astype(dtype) for a in problem(1, 9, 6, ORDERS))
    wide, orders = np.insert(h, [0, 4], 0, axis=-1), np.insert(ORDERS, [0, 4], 64)
    detector = AdaptivePSADMM(adaptive, branches)
    for method in (detector, detector.llr):
        result = method(r, wide, 0.5, orders)
        assert not result[:, [0, 5]].any()
        assert_allclose(np.delete(result, [0, 5], 1), method(r, h, 0.5, ORDERS), atol=2e-3)


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_orders_by_channel_and_a_vectors_place_in_the_batch(adaptive, dtype):
    r, h, _ = (a.astype(dtype) for a in problem(2, 9, 6, 16, count=30))
    orders = np.random.default_rng(0).choice([4, 16, 64], (30, 6))
    orders[:, 0], n0 = 64, np.linspace(0.1, 3, 30)
    detector, shuffle = AdaptivePSADMM(adaptive, 4), np.random.default_rng(1).permutation(30)
    llr, exact = detector.llr(r, h, n0, orders), {"atol": 1e-9 * (dtype == "c16"), "rtol": 0}
    assert_allclose(
        detector.llr(r[shuffle], h[shuffle], n0[shuffle], orders[shuffle]), llr[shuffle], **exact
    )
    assert_allclose(detector.llr(r[7], h[7], n0[7], orders[7]), llr[7], **exact)
    assert_allclose(detector.llr(r.T, h[7], n0[7], orders[7])[:, 7], llr[7], **exact)
    assert not llr[orders == 4][:, 2:].any()


@pytest.mark.parametrize(("antennas", "users"), [(64, 16), (8, 8), (32, 32)])
@pytest.mark.parametrize("loss", [1, 1e-20, 1e15])
def test_without_noise_it_makes_no_errors_at_any_path_loss(antennas, users, loss):
    r, h, x = problem(3, antennas, users, 64, n0=0, count=100)
    detector = AdaptivePSADMM(pretrained(antennas, users, 64, model="adaptive"), 4)
    r, h = ((loss * a).astype("c8") for a in (r, h))
    assert (detector.qam.slice(detector(r, h, 0.0)) == x).all()
    assert ((detector.llr(r, h, 0.0) > 0) == detector.qam.bits(x)).all()


@pytest.mark.parametrize(
    "link",
    [
        Link(System(40, 9, 64), Kronecker(correlation=0.8)),
        Link(System(24, 12, 256), Rayleigh(power_spread_db=15), orders=(4, 256, 16)),
        Link(System(10, 10, 16)),
    ],
)
def test_shipped_tables_never_trail_mmse_and_their_llrs_grow_with_the_snr(link):
    system, (batch,) = link.system, link.batches(Stream.TEST, "test", 2**15)
    table = pretrained(system.antennas, system.users, model="adaptive")
    information = []
    for snr in range(-10, 61, 10):
        rows = []
        for detector in (
            MMSE(link.order),
            *(AdaptivePSADMM(table, n, qam=link.order) for n in (1, 8)),
        ):
            (tally := ErrorCounter()).add(
                detector, batch.observe(snr), [0] * len(batch.x), soft=True
            )
            rows.append(tally.summary(None))
        assert rows[1]["bit_errors"] <= 1.02 * rows[0]["bit_errors"] + 10
        information.append([row["mutual_information"] for row in rows[1:]])
    one, eight = np.transpose(information)
    assert min(np.diff(one).min(), np.diff(eight).min(), (eight - one).min() + 5e-3) > -1e-4
    assert min(one[0], (eight - one).max()) > 0
    assert eight[-1] > 0.9999


def test_llrs_are_calibrated():
    link = Link(System(32, 12, 16), Kronecker(correlation=0.7))
    (batch,) = link.batches(Stream.TEST, "test", 60_000)
    for branches, snr in itertools.product((1, 8), (0.0, 8.0, 14.0)):
        llr = AdaptivePSADMM(pretrained(32, 12, 16, model="adaptive"), branches).soft(
            batch.observe(snr)
        )
        wrong = (llr > 0) != link.qam.bits(batch.x)
        assert 0.5 < wrong.sum() / torch.sigmoid(-llr.abs()).sum() < 1.3


def test_it_reaches_the_published_error_rate_of_oamp_net():
    """Pratik, Rao and Welling (2021) give a symbol error rate of 1e-3 at 15.03 dB."""
    link = Link(System(64, 32, 16))
    detector = AdaptivePSADMM(pretrained(64, 32, 16, model="adaptive"), 4)
    batches = link.batches(Stream.TEST, "test", 2**19)
    wrong = [link.qam.slice(detector.estimate(b.observe(15.03))) != b.x for b in batches]
    assert torch.cat(wrong).float().mean() < 1e-3


def test_branches_pay_on_a_small_square_system():
    batches = Link(System(8, 8, 16)).batches(Stream.TEST, "test", 2**15)
    table = pretrained(8, 8, 16, model="adaptive")
    one, four, sixteen = (probe.ber(AdaptivePSADMM(table, n), batches, 21.0) for n in (1, 4, 16))
    assert one > 2 * four > 4 * sixteen


def test_the_most_specific_table_ships():
    sizes = [(48, 10), (1, 1), (8, 8), (1024, 1000), (128, 128)]
    names = [pretrained(*size, model="adaptive").name for size in sizes]
    assert names == ["general", "small", "small", "square", "square"]
    assert pretrained(128, 128, 64, 30, "adaptive").name is None
    with pytest.raises(UnfoldedError, match="layers=10"):
        pretrained(48, 10, layers=7, model="adaptive")


@given(st.floats(-1e30, 1e30))
def test_the_constraint_holds_at_any_raw_value(value):
    detector = AdaptivePSADMM(random_adaptive(0), trainable=True)
    places = detector._layout.places["sharpness"]
    detector.raw.data[places] = value
    assert ((sharpness := detector.table.parameters["sharpness"]) >= 0).all()
    assert np.isfinite(sharpness).all()


def test_bad_input_is_named(adaptive, table):
    r, h, _ = problem(0, 9, 6, 16)
    cases = {
        "Pass the order": lambda: AdaptivePSADMM(adaptive)(r, h, 1.0),
        "QAM.order..slice": lambda: AdaptivePSADMM(adaptive).qam.slice(r),
        "qam has shape": lambda: AdaptivePSADMM(adaptive)(r, h, 1.0, [4, 16]),
        "qam=32": lambda: AdaptivePSADMM(adaptive)(r, h, 1.0, [32] * 6),
        "n0 must be": lambda: AdaptivePSADMM(adaptive)(r, h, -1.0, 4),
        "1 to 64": lambda: AdaptivePSADMM(adaptive, 65),
        "not adaptive": lambda: AdaptivePSADMM(table),
        "needs step": lambda: AdaptivePSADMM(
            Table(model="adaptive", parameters={"rho": 1, "memory": [0]})
        ),
        "layer 2, sharpness": lambda: replace(adaptive, parameters={"sharpness": [1, -0.1]}),
    }
    for message, call in cases.items():
        with pytest.raises(UnfoldedError, match=message):
            call()


@pytest.mark.parametrize("layers", [5, 10])
def test_at_a_light_load_the_shipped_tables_are_near_the_matched_filter_bound(layers):
    keys = {"antennas": 128, "users": 16, "snr_db": 7, "layers": layers, "model": "adaptive"}
    budget = {"max_bits": 2e6, "target_errors": 10**9, "vectors_per_channel": 128}
    ours, bound = unfolded.evaluate(detectors=["learned", "bound"], budget=budget, **keys)
    assert ours["ber"] < 1.15 * bound["ber"]


def test_the_general_table_holds_its_symbol_error_rate_under_strong_correlation():
    channel = {"name": "kronecker", "correlation": 0.7, "user_correlation": 0.7}
    keys = {"antennas": 64, "users": 32, "channel": channel, "snr_db": 20.25, "model": "adaptive"}
    budget = {"max_bits": 8e6, "target_errors": 10**9}
    (row,) = unfolded.evaluate(detectors="learned", budget=budget, **keys)
    assert row["ser"] < 9.5e-4
