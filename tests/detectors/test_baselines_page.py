"""docs/baselines.md is enough to reproduce the baselines. Here its equations are typed again."""

import itertools
import re

import numpy as np
import pytest
import yaml
from hydra.utils import get_class
from numpy.testing import assert_allclose
from support import ROOT, each, problem

from unfolded.adaptive.baselines import KBest
from unfolded.detectors.ep import EP
from unfolded.detectors.vamp import VAMP

PAGE = (ROOT / "docs/baselines.md").read_text("utf-8")
BASELINES = yaml.safe_load((ROOT / "conf/detectors.yaml").read_text("utf-8"))["detector"]
N0, ES, LEVELS = 4.0, 10, np.array([-3, -1, 1, 3])


@pytest.mark.parametrize("name", BASELINES)
def test_the_page_lists_the_values_that_are_tuned(name):
    sections = [text for text in re.split(r"\n##+ ", PAGE) if f"`{name}`" in text]
    assert sections
    for setting, values in get_class(BASELINES[name]["_target_"]).tunable.items():
        if not isinstance(values[0], bool):
            listed = ", ".join(map("{:g}".format, values[:-1])) + f" and {values[-1]:g}"
            assert any(re.search(rf"`{setting}`,? from {listed}\b", text) for text in sections)


def scaled(r, h):
    scale = np.sqrt(np.mean(abs(h) ** 2))
    return r / scale, h / scale, N0 / scale**2


def posterior(t, v, levels=LEVELS):
    exponents = -((t[:, None] - levels) ** 2) / (2 * np.reshape(v, (-1, 1)))
    weights = np.exp(exponents - exponents.max(1, keepdims=True))
    weights /= weights.sum(1, keepdims=True)
    mean = (weights * levels).sum(1)
    return mean, (weights * (levels - mean[:, None]) ** 2).sum(1)


def ep(r, h, d=0.8):
    r, h, n0 = scaled(r, h)
    r, h = np.r_[r.real, r.imag], np.block([[h.real, -h.imag], [h.imag, h.real]])
    precision, gamma = np.full(h.shape[1], 2 / ES), np.zeros(h.shape[1])
    for _ in range(10):
        sigma = np.linalg.inv(h.T @ h / (n0 / 2) + np.diag(precision))
        mu = sigma @ (h.T @ r / (n0 / 2) + gamma)
        v = 1 / (1 / sigma.diagonal() - precision)
        t = v * (mu / sigma.diagonal() - gamma)
        mean, w = posterior(t, v)
        w = np.maximum(w, 1e-6)
        moves = 1 / w - 1 / v > 0
        precision = np.where(moves, d * precision + (1 - d) * (1 / w - 1 / v), precision)
        gamma = np.where(moves, d * gamma + (1 - d) * (mean / w - t / v), gamma)
    return [1, 1j] @ t.reshape(2, -1)


def vamp(r, h, normalize, guard, d=0.4):
    r, h, n0 = scaled(r, h)
    (antennas, users), c = h.shape, np.sqrt(np.mean(abs(h) ** 2, 0)) ** normalize
    h, levels = h / c, np.r_[c, c][:, None] * LEVELS
    gram, p, s = h.conj().T @ h, np.zeros(users), np.mean(c**2) * ES
    for _ in range(6):
        w = np.linalg.inv(gram + n0 / s * np.eye(users))
        g = np.trace(w @ gram).real / users
        t, v = p + w @ (h.conj().T @ r - gram @ p) / g, s * (1 / g - 1)
        mean, spread = posterior(np.r_[t.real, t.imag], v / 2, levels)
        a = np.clip(spread.sum() / users / v, 1e-5, 0.95)
        p = d * p + (1 - d) * ([1, 1j] @ mean.reshape(2, -1) - a * t) / (1 - a)
        s = (d * np.sqrt(s) + (1 - d) * np.sqrt(v * a / (1 - a))) ** 2
        if guard:
            s = max(s, (np.linalg.norm(r - h @ p) ** 2 / antennas - 2 * n0) / users)
    return t / c


def kbest(r, h, paths=4):
    r, h, n0 = scaled(r, h)
    w = np.linalg.inv(h.conj().T @ h + n0 / ES * np.eye(h.shape[1]))
    covariance, waiting, kept = n0 * w, list(range(len(w))), [(0.0, w @ h.conj().T @ r)]
    for width in [4] + [2] * (len(w) - 1):
        waiting.remove(u := min(waiting, key=lambda u: covariance[u, u].real))
        column, spread, extended = covariance[:, u], covariance[u, u].real, []
        for cost, c in kept:
            centre = c[u] / (1 - spread / ES)
            near = [LEVELS[abs(LEVELS - x).argsort()[:width]] for x in (centre.real, centre.imag)]
            for a in itertools.starmap(complex, itertools.product(*near)):
                extra = abs(a - c[u]) ** 2 / spread - abs(a) ** 2 / ES
                extended.append((cost + extra, c + (a - c[u]) * column / spread))
        kept = sorted(extended, key=lambda candidate: candidate[0])[:paths]
        covariance = covariance - np.outer(column, column.conj()) / spread
    return kept[0][1]


@pytest.mark.parametrize(
    ("detector", "equations"),
    [
        (EP(16, damping=0.8), ep),
        (KBest(16, paths=4, wide_start=True), kbest),
        *(
            (VAMP(16, 6, 0.4, *options), lambda r, h, options=options: vamp(r, h, *options))
            for options in itertools.product([False, True], repeat=2)
        ),
    ],
)
def test_the_equations_give_the_detectors_estimates(detector, equations):
    r, h, _ = problem(0, 6, 6, 16, N0, count=30)
    assert_allclose(detector(r, h, N0), each(equations, r, h), atol=1e-6)
