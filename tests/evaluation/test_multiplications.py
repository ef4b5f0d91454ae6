"""The counts of study=cost, against loops that count their products and detect as we do."""

import math
from dataclasses import astuple, replace
from itertools import product

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from unfolded import PSADMM, Table
from unfolded.adaptive.baselines import CompiledMMSE
from unfolded.detectors.admin import ADMIN
from unfolded.detectors.admm import ADMM
from unfolded.detectors.ep import EP
from unfolded.detectors.gauss_seidel import GaussSeidel
from unfolded.detectors.linear import MMSE, ZF
from unfolded.detectors.neumann import Neumann
from unfolded.detectors.ocd_box import OCDBox
from unfolded.evaluation.multiplications import count
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.system import System
from unfolded.tables.penalties import SHARES_INVERSE, Readout


class Loops:
    """The detectors on one channel. Each product of data goes through `mul`, `div` or `re`.

    A plain * or / is one by a power of two, or between numbers that the table and N0 fix.
    """

    def __init__(self, h, n0, qam):
        self.count, self.h, self.n0, self.qam = 0, h, n0, qam
        self.users, self.levels = range(h.shape[1]), range(1 - 2**qam.planes, 2**qam.planes, 2)
        self.g = [[0.0] * h.shape[1] for _ in self.users]
        for i in self.users:
            self.g[i][i] = sum(self.re(a, a) for a in h[:, i])
            for j in range(i):
                self.g[i][j] = self.dot(h[:, i].conj(), h[:, j])
                self.g[j][i] = self.g[i][j].conjugate()

    def mul(self, a, b):
        self.count += (1 + isinstance(a, complex)) * (1 + isinstance(b, complex))
        return a * b

    def div(self, a, real):
        return self.mul(a, 1 / float(real))

    def re(self, a, b):
        """Re(conj(a)·b)."""
        self.count += 1 + isinstance(a, complex)
        return (a.conjugate() * b).real

    def dot(self, a, b):
        return sum(self.mul(x, y) for x, y in zip(a, b, strict=True))

    def scaled(self, factor, x):
        return np.array([self.mul(factor, entry) for entry in x])

    def matched(self, r):
        return np.array([self.dot(column.conj(), r) for column in self.h.T])

    def factorize(self, matrix, shift):
        """The rows of L below its diagonal, and D⁻¹."""
        a, n, d = [list(row) for row in matrix], len(matrix), []
        lower = [[] for _ in a]
        for k in range(n):
            d.append(self.div(1.0, a[k][k] + np.broadcast_to(shift, n)[k]))
            for i in range(k + 1, n):
                lower[i].append(self.mul(a[i][k], d[k]))
                a[i][i] -= self.re(a[i][k], lower[i][k])
                for j in range(k + 1, i):
                    a[i][j] -= self.mul(lower[i][k], a[j][k].conjugate())
        return lower, d

    def solve(self, factors, b):
        (lower, d), x = factors, []
        for row, entry in zip(lower, b, strict=True):
            x.append(entry - self.dot(row, x))
        for i in reversed(range(len(x))):
            column = [row[i].conjugate() for row in lower[i + 1 :]]
            x[i] = self.mul(x[i], d[i]) - self.dot(column, x[i + 1 :])
        return np.array(x)

    def diagonals(self, factors, of_square=False):
        """That of the inverse W, and that of W² if it is asked for."""
        (lower, d), m, n = factors, {}, len(factors[1])
        pairs = [(i, j) for i in range(n) for j in range(i)]
        for i, j in pairs:
            m[i, j] = -lower[i][j] - sum(self.mul(lower[i][k], m[k, j]) for k in range(j + 1, i))
        dm = {(i, j): self.mul(m[i, j], d[i]) for i, j in pairs}
        w = [d[j] + sum(self.re(m[k, j], dm[k, j]) for k in range(j + 1, n)) for j in range(n)]
        if not of_square:
            return w
        squares = np.array([self.mul(x, x) for x in w])
        for i, j in pairs:
            x = dm[i, j] + sum(self.mul(m[k, i].conjugate(), dm[k, j]) for k in range(i + 1, n))
            squares[[i, j]] += self.re(x, x)
        return w, squares

    def residual(self, x, matched):
        gx = [self.dot(row, x) for row in self.g]
        return sum(self.re(x[u], gx[u] - 2 * matched[u]) for u in self.users)

    def weights(self, part, variance):
        """The logarithm of each level's likelihood, for a complex `variance`."""
        return np.array([-self.div(self.mul(part - a, part - a), variance) for a in self.levels])

    def llrs(self, parts, variances):
        """From the real and imaginary parts of all users in turn."""
        bits = self.qam.bits(torch.tensor([complex(a, a) for a in self.levels])).numpy()[:, ::2].T
        found = [
            [np.logaddexp.reduce(w[bit == 1]) - np.logaddexp.reduce(w[bit == 0]) for bit in bits]
            for w in map(self.weights, parts, variances)
        ]
        return (
            np.reshape(found, (len(self.users), 2, -1)).swapaxes(1, 2).reshape(len(self.users), -1)
        )

    def sliced(self, x):
        return self.qam.slice(torch.tensor(x)).numpy()

    def linear(self, detector, vectors):
        shift = self.n0 / self.qam.energy * (type(detector) is not ZF)
        w = self.diagonals(factors := self.factorize(self.g, shift))
        variances = self.scaled(self.n0, w)
        if shift:
            gains = 1 - self.scaled(shift, w)
            variances = list(map(self.div, variances, gains))
        for r in vectors:
            x = self.solve(factors, self.matched(r))
            x = np.array(list(map(self.div, x, gains))) if shift else x
            yield self.llrs(x.view(float), np.repeat(variances, 2))

    def admm(self, detector, vectors):
        factors = self.factorize(self.g, rho := detector.rho * len(self.h))
        for matched in map(self.matched, vectors):
            z, dual, tried = 0 * matched, 0 * matched, []
            for _ in range(detector.iterations):
                x = self.solve(factors, matched + self.scaled(rho, z - dual))
                tried.append(z := self.sliced(x + dual))
                dual = dual + x - z
            yield min(tried, key=lambda z: self.residual(z, matched))

    def admin(self, detector, vectors):
        factors = self.factorize(self.g, rho := detector.beta * self.n0 / self.qam.energy)
        for matched in map(self.matched, vectors):
            z = dual = 0 * matched
            for _ in range(detector.iterations):
                x = self.solve(factors, matched + self.scaled(rho, z - dual))
                z = clipped(x + dual, self.qam.peak)
                dual = dual + self.scaled(detector.gamma, x - z)
            yield x

    def sweeps(self, detector, vectors):
        is_box, is_series = type(detector) is OCDBox, type(detector) is Neumann
        loaded = [self.g[u][u] + self.n0 / self.qam.energy * (not is_box) for u in self.users]
        unbias = [self.div(loaded[u], self.g[u][u]) for u in self.users if not is_box]
        for matched in map(self.matched, vectors):
            x = 0 * matched if is_box else np.array(list(map(self.div, matched, loaded)))
            for _ in range(detector.iterations - is_series):
                known = x.copy() if is_series else x
                for u in self.users:
                    rest = sum(self.mul(self.g[u][v], known[v]) for v in self.users if v != u)
                    x[u] = self.div(matched[u] - rest, loaded[u])
                    x[u] = clipped(x[u], self.qam.peak) if is_box else x[u]
            yield x if is_box else list(map(self.mul, x, unbias))

    def ep(self, detector, vectors):
        gram, noise = np.zeros((n := 2 * len(self.users), n)), self.n0 / 2
        for i in self.users:
            for j in range(i + 1):
                entry = complex(self.div(self.g[i][j], noise))
                block = np.array([[entry.real, -entry.imag], [entry.imag, entry.real]])
                gram[2 * i : 2 * i + 2, 2 * j : 2 * j + 2] = block

        def cavity(precision):
            w = self.diagonals(factors := self.factorize(gram, precision))
            outside = np.array([self.div(1.0, x) for x in w]) - precision
            return precision, factors, w, outside, [self.div(1.0, x) for x in outside]

        first = cavity(np.full(n, 2 / self.qam.energy))
        for r in vectors:
            matched, pull = self.scaled(1 / noise, self.matched(r).view(float)), np.zeros(n)
            precision, factors, w, outside, variance = first
            for iteration in range(1, detector.iterations + 1):
                outer = np.array(list(map(self.div, self.solve(factors, matched + pull), w))) - pull
                mean = list(map(self.mul, variance, outer))
                if iteration == detector.iterations:
                    break
                precision = precision.copy()
                for i in range(n):
                    p = np.exp((logs := self.weights(mean[i], 2 * variance[i])) - logs.max())
                    centre = self.div(self.dot(p, self.levels), p.sum())
                    power = self.div(self.dot(p, np.square(self.levels)), p.sum())
                    spread = max(power - self.mul(centre, centre), 1e-6)
                    wanted = self.div(1.0, spread) - outside[i], self.div(centre, spread) - outer[i]
                    rate = (1 - detector.damping) * (wanted[0] > 0)
                    precision[i] += self.mul(rate, wanted[0] - precision[i])
                    pull[i] += self.mul(rate, wanted[1] - pull[i])
                precision, factors, w, outside, variance = cavity(precision)
            yield self.llrs(mean, 2 * np.array(variance))

    def ps_admm(self, detector, vectors):
        table, antennas = detector.table, len(self.h)
        *weights, rho_scale, noise_weight, correction_weight = astuple(table.readout)
        is_shared = table.extra.get(SHARES_INVERSE)
        shift = table.rho[-1] if is_shared else rho_scale * self.n0 / self.qam.energy
        factors = {rho: self.factorize(self.g, rho) for rho in {*table.rho, shift}}
        w, squares = self.diagonals(factors[shift], of_square=True)
        bias = 1 - self.scaled(shift, w)
        noise = self.scaled(noise_weight * self.n0, w - self.scaled(shift, squares))
        noise = np.array([self.div(x, self.mul(b, b)) for x, b in zip(noise, bias, strict=True)])
        for r in vectors:
            matched = self.matched(r)
            x0 = y = s = 0 * matched
            planes = [x0] * self.qam.planes
            for rho, alphas in zip(table.rho, table.alpha, strict=True):
                target = x0 + self.scaled(1 / rho, y)
                for q, alpha in enumerate(alphas):
                    s = s - 2**q * planes[q]
                    planes[q] = clipped(
                        self.scaled(2**q * rho / (4**q * rho - alpha), target - s), 1
                    )
                    s = s + 2**q * planes[q]
                x0 = self.solve(factors[rho], matched + self.scaled(rho, s) - y)
                y = y + self.scaled(rho, x0 - s)
            prior = sum(map(self.scaled, (*weights[:2], weights[2] / rho), (s, x0, y)))
            step = self.solve(factors[shift], matched + self.scaled(shift, prior)) - prior
            step = np.array(list(map(self.div, step, bias)))
            power = sum(self.re(x, x) for x in step)
            variances = noise + self.mul(correction_weight / len(step), power)
            if (beyond := 1 - self.n0 / antennas / 1e-3) > 0:
                misfit = sum(self.re(x, x) for x in r)
                misfit += self.residual(self.sliced(prior + step), matched)
                excess = self.div(misfit, self.n0 * (antennas + 3 * math.sqrt(antennas))) - 1
                variances = np.maximum(variances, self.mul(beyond, np.clip(excess, 0, 1)))
            yield self.llrs((prior + step).view(float), np.repeat(variances, 2))


def clipped(x, peak):
    return np.clip(np.real(x), -peak, peak) + 1j * np.clip(np.imag(x), -peak, peak)


def ps_admm(system, rhos, **extra):
    alphas = [[0.3 * rho * 4**q for q in range(system.planes)] for rho in rhos]
    readout = Readout(0.3, 0.6, -0.2, 4.0, 1.2, 0.1)
    return PSADMM(replace(Table(*astuple(system), rhos, alphas, readout=readout), extra=extra))


CASES = {
    "mmse": (Loops.linear, lambda system: MMSE(system.qam)),
    "mmse_pic": (Loops.linear, lambda system: CompiledMMSE(system.qam)),
    "zf": (Loops.linear, lambda system: ZF(system.qam)),
    "admm": (Loops.admm, lambda system: ADMM(system.qam, 0.2, 4)),
    "admin": (Loops.admin, lambda system: ADMIN(system.qam, 3, 1.5, 3)),
    "neumann": (Loops.sweeps, lambda system: Neumann(system.qam, 3)),
    "gauss_seidel": (Loops.sweeps, lambda system: GaussSeidel(system.qam, 3)),
    "ocd_box": (Loops.sweeps, lambda system: OCDBox(system.qam, 3)),
    "ep": (Loops.ep, lambda system: EP(system.qam, 3, 0.7)),
    "learned": (Loops.ps_admm, lambda system: ps_admm(system, [1.0, 2.0, 3.0, 4.0])),
    "fixed": (Loops.ps_admm, lambda system: ps_admm(system, [2.0] * 3)),
    "shared": (Loops.ps_admm, lambda s: ps_admm(s, [1.0, 1.0, 3.0], **{SHARES_INVERSE: True})),
}


@pytest.mark.parametrize("name", CASES)
def test_the_count_is_that_of_loops_with_the_same_output(name):
    loops_of, build = CASES[name]
    systems = [(System(7, 5, 16), 14.0), (System(6, 2, 4), 32.0), (System(9, 4, 64), 20.0)]
    for (system, snr_db), vectors in product(systems, (1, 3)):
        link, detector = Link(system, dtype=torch.complex128), build(system)
        rng = link.rng(Stream.TEST, "loops")
        seen = link.send(link.sample(Stream.TEST, 1, rng), vectors, rng).observe(snr_db)
        loops = Loops(seen.channel.h[0].numpy(), float(seen.n0), link.qam)
        found = list(loops_of(loops, detector, seen.r[0].numpy()))
        expected = detector.estimate(seen) if (llrs := detector.soft(seen)) is None else llrs
        assert_allclose(found, expected[0].numpy(), rtol=1e-4, atol=1e-6)
        assert count(detector, system, vectors, snr_db) == pytest.approx(loops.count / 4 / vectors)
