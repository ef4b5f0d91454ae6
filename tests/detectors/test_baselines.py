import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import bound_ber, box, each, problem

from unfolded import UnfoldedError
from unfolded.detectors.admin import ADMIN
from unfolded.detectors.admm import ADMM
from unfolded.detectors.bound import Bound
from unfolded.detectors.gauss_seidel import GaussSeidel
from unfolded.detectors.linear import MMSE, ZF
from unfolded.detectors.ml import ML
from unfolded.detectors.neumann import Neumann
from unfolded.detectors.ocd_box import OCDBox
from unfolded.detectors.vamp import VAMP
from unfolded.evaluation import probe
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.system import System

N0, ES = 2.0, 10


def normal_equations(r, h):
    gram = h.conj().T @ h
    return gram, h.conj().T @ r, np.eye(len(gram))


def nearest(v):
    levels = np.array([-3, -1, 1, 3])
    return sum(u * levels[abs((v / u).real[:, None] - levels).argmin(1)] for u in (1, 1j))


def mmse(r, h):
    gram, matched, eye = normal_equations(r, h)
    inverse = np.linalg.inv(gram + N0 / ES * eye)
    return inverse @ matched / np.diag(inverse @ gram)


def neumann(r, h):
    gram, matched, eye = normal_equations(r, h)
    loaded = np.diag(gram) + N0 / ES
    step = eye - (gram + N0 / ES * eye) / loaded[:, None]
    return (eye + step + step @ step) @ (matched / loaded) * loaded / np.diag(gram)


def gauss_seidel(r, h):
    gram, matched, eye = normal_equations(r, h)
    a = gram + N0 / ES * eye
    x = matched / np.diag(a)
    for _, u in itertools.product(range(3), range(len(x))):
        x[u] += (matched[u] - a[u] @ x) / a[u, u]
    return x * np.diag(a) / np.diag(gram)


def ocd_box(r, h):
    x = np.zeros(h.shape[1], complex)
    for _, u in itertools.product(range(10), range(len(x))):
        x[u] = box(x[u] + np.vdot(h[:, u], r - h @ x) / np.vdot(h[:, u], h[:, u]), 3)
    return x


def admin(r, h):
    gram, matched, eye = normal_equations(r, h)
    beta, z, dual = 3 * N0 / ES, 0, 0
    for _ in range(5):
        x = np.linalg.solve(gram + beta * eye, matched + beta * (z - dual))
        z = box(x + dual, 3)
        dual = dual - 2 * (z - x)
    return x


def admm(r, h, rho=0.4):
    gram, matched, eye = normal_equations(r, h)
    rho, z, dual, seen = rho * np.trace(gram).real / len(gram), 0, 0, []
    for _ in range(30):
        x = np.linalg.solve(gram + rho * eye, matched + rho * (z - dual))
        seen.append(z := nearest(x + dual))
        dual = dual + x - z
    return min(seen, key=lambda z: np.linalg.norm(r - h @ z))


def ml(r, h):
    points = [a + 1j * b for a in (-3, -1, 1, 3) for b in (-3, -1, 1, 3)]
    return min(itertools.product(points, repeat=3), key=lambda x: np.linalg.norm(r - h @ x))


CASES = [
    (MMSE(16), mmse),
    (ZF(16), lambda r, h: np.linalg.pinv(h) @ r),
    (Neumann(16), neumann),
    (GaussSeidel(16, iterations=3), gauss_seidel),
    (OCDBox(16), ocd_box),
    (ADMIN(16), admin),
    (ADMM(16), admm),
    (ML(16), ml),
]


@pytest.mark.parametrize(("detector", "reference"), CASES)
def test_against_plain_loops(detector, reference):
    r, h, _ = problem(0, 5, 3, 16, N0, count=6)
    assert_allclose(detector(r, h, N0), each(reference, r, h), atol=1e-9)


@pytest.mark.parametrize("detector", [VAMP(16), *(detector for detector, _ in CASES)])
def test_degenerate_noiseless_input(detector):
    _, h, x = problem(0, 3, 3, 16)
    h[0, :, 1], h[1, :, 2], h[2] = h[0, :, 0], 0, 0
    r, h = (h @ x[..., None])[..., 0].astype("c8"), h.astype("c8")
    assert np.isfinite(detector(r, h)).all()
    assert detector(r[:0], h[:0]).shape == (0, 3)


def test_the_bound_meets_its_closed_form():
    batches = Link(System(8, 4, 4)).batches(Stream.TEST, "test", 100_000)
    assert probe.ber(Bound(4), batches, 3.0) == pytest.approx(bound_ber(3.0), rel=0.05)


def test_on_a_square_system_vamp_leads_and_neumann_diverges():
    batches = Link(System(32, 32, 4)).batches(Stream.TEST, "test", 2**14)
    assert probe.ber(VAMP(4), batches, 12.0) < probe.ber(MMSE(4), batches, 12.0) / 10
    assert 0.3 < probe.ber(Neumann(4, iterations=200), batches, 12.0) < 0.7


def test_ml_refuses_a_large_search():
    with pytest.raises(UnfoldedError, match="at most 4 users"):
        ML(16)(*problem(0, 8, 8, 16)[:2])


@pytest.mark.parametrize(("antennas", "users", "rho"), [(8, 8, 0.05), (12, 6, 0.7), (4, 6, 0.2)])
@pytest.mark.parametrize("precision", ["c8", "c16"])
def test_admm_keeps_the_best_iterate_of_each_vector_of_a_channel(antennas, users, rho, precision):
    r, h, _ = problem(1, antennas, users, 16, 2 * N0, count=4)
    vectors = np.stack([r, 0.7j * r, -1.2 * r], axis=-1)
    found = ADMM(16, rho)(vectors.astype(precision), h.astype(precision))
    for t in range(3):
        assert_allclose(found[..., t], each(lambda r, h: admm(r, h, rho), vectors[..., t], h))


def test_admm_needs_an_iteration():
    with pytest.raises(UnfoldedError, match="iterations"):
        ADMM(16, iterations=0)
