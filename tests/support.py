"""Independent references, written as plain NumPy loops, and small problems to run them on."""

import ctypes
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

from unfolded import QAM, Table
from unfolded.adaptive import guard
from unfolded.tables.penalties import Readout

ROOT = Path(__file__).parents[1]
QUICK_TUNING = ["tuning.epochs=2", "tuning.steps_per_epoch=3", "tuning.validation_symbols=2048"]
QUICK_PRESET = [
    *("preset.epochs=3", "preset.steps_per_epoch=4", "preset.round_epochs=1"),
    *("preset.batch_symbols=256", "preset.validation_symbols=2048", *QUICK_TUNING),
]
QUICK_TRAINING = ["antennas=8", "users=4", "layers=3", *QUICK_PRESET]
TINY = {
    "epochs": 3,
    "steps_per_epoch": 4,
    "round_epochs": 1,
    "batch_symbols": 256,
    "validation_symbols": 2048,
}
TINY_RUN = {"antennas": 8, "users": 4, "layers": 3, "preset": TINY, "tuning": TINY | {"epochs": 1}}
QUICK_BUDGET = ["budget.max_bits=2e4", "budget.min_channels=16"]


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


posix_only = pytest.mark.skipif(os.name != "posix", reason="It needs fork or POSIX signals.")
UNDER_WINE = os.name == "nt" and hasattr(ctypes.windll.ntdll, "wine_get_version")
not_under_wine = pytest.mark.skipif(UNDER_WINE, reason="It hangs or crashes in what Wine lacks.")


def command(script, *arguments):
    return [sys.executable, str(ROOT / f"{script}.py"), *map(str, arguments)]


def fail_at(monkeypatch, owner, name, call, error=KeyboardInterrupt):
    """Make a function fail at call number `call`. Returns the list of its calls."""
    calls, function = [], getattr(owner, name)

    def failing(*arguments, **named):
        calls.append(arguments)
        if len(calls) == call:
            raise error
        return function(*arguments, **named)

    monkeypatch.setattr(owner, name, failing)
    return calls


def bound_ber(snr_db):
    """The closed form of the matched-filter bound, for QPSK on an i.i.d. 8x4 channel."""
    each = 10 ** (snr_db / 10) / 4
    return integrate.quad(
        lambda g: stats.norm.sf((g * each) ** 0.5) * stats.gamma.pdf(g, 8), 0, 99
    )[0]


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def problem(seed, antennas, users, qam, n0=0.5, count=4):
    """r [count, B], h [count, B, U] and x [count, U]."""
    rng = np.random.default_rng(seed)
    side = np.sqrt(qam).astype(int)[..., None]  # One order, or one for each user.
    x = (2 * rng.integers(side, size=(count, users, 2)) - side + 1) @ [1, 1j]
    h = gaussian(rng, count, antennas, users)
    return (h @ x[..., None])[..., 0] + np.sqrt(n0) * gaussian(rng, count, antennas), h, x


def random_table(seed, antennas, users, qam, layers=5, normalize="matrix", shared=False):
    rng = np.random.default_rng(seed)
    rho = np.full(layers, 3.0) if shared else rng.uniform(1, 12, layers)
    planes = int(np.log2(qam)) // 2
    alpha = rng.uniform(0, 0.9, (layers, planes)) * rho[:, None] * 4.0 ** np.arange(planes)
    return Table(antennas, users, qam, rho, alpha, normalize)


def random_adaptive(seed, layers=4, **labels):
    """An adaptive table in which every parameter has an effect."""
    rng = np.random.default_rng(seed)
    by_layer = {"step": 1, "sharpness": 0.4, "reflection": 0.6, "memory": 0.2}
    parameters = {f"{name}_trend": rng.normal(0, 0.2, (layers, 3)) for name in by_layer}
    by_layer |= {"shrink": 0.5, "spread": 1}
    parameters |= {name: v * rng.uniform(0.7, 1.3, layers) for name, v in by_layer.items()}
    whole = {"rho": 1.3, "balance": 0.3, "ease": 1, "reach": 0.2, "falloff": 0.4, "llr_limit": 30}
    whole |= {"own_noise": 1, "own_leak": 0.2, "prior_leak": 0.3, "doubt_leak": 4, "scatter": 0.2}
    whole |= {"doubt_sharpness": 0.6, "temper": 1, "thaw": 0.4, "anchor": 0.2}
    parameters |= {name: value * rng.uniform(0.8, 1.2) for name, value in whole.items()}
    return Table(model="adaptive", parameters=parameters, **labels)


def box(v, limit):
    return np.clip(v.real, -limit, limit) + 1j * np.clip(v.imag, -limit, limit)


def algorithm_1(table, r, h, tolerance=0.0):
    """The paper's three equations, for one vector."""
    if table.normalize == "matrix":
        scale = np.sqrt(np.mean(abs(h) ** 2))
        h, r = h / scale, r / scale
    users, planes = h.shape[1], table.alpha.shape[1]
    xq = np.zeros((planes, users), complex)
    x0 = y = np.zeros(users, complex)
    for rho, alpha in zip(table.rho, table.alpha, strict=True):
        before = np.vstack([xq, x0])
        for q in range(planes):
            others = sum(2**i * xq[i] for i in range(planes) if i != q)
            xq[q] = box(2**q / (4**q * rho - alpha[q]) * (rho * x0 - rho * others + y), 1)
        s = sum(2**i * xq[i] for i in range(planes))
        x0 = np.linalg.solve(h.conj().T @ h + rho * np.eye(users), h.conj().T @ r + rho * s - y)
        y = y + rho * (x0 - s)
        if np.sum(abs(np.vstack([xq, x0]) - before) ** 2) < tolerance:
            break
    return x0


def each(function, r, h, *arguments):
    return np.array([function(*pair, *arguments) for pair in zip(r, h, strict=True)])


def random_guarded(seed, layers=4, **labels):
    """`random_adaptive` with a guard and values for priors, all of which have an effect."""
    rng, table = np.random.default_rng(seed), random_adaptive(seed, layers, **labels)
    more = {name: rng.normal(0, 0.25) for name in (*guard.NAMES, "heed")}
    more |= {"wide_start": seed % 2, "unpool_small": seed % 4 // 2, "fine_floor": seed % 3 // 2}
    return replace(table, parameters={**table.parameters, **more, "trust": rng.normal(size=layers)})


def random_layerless(seed, **labels):
    """A table of MMSE, the search and a guard."""
    given = random_guarded(seed).parameters
    kept = [name for name in given if name.startswith(("paths_", "wide_", "unpool_", "fine_"))]
    return Table(model="adaptive", parameters={name: given[name] for name in kept}, **labels)


def noisy_prior(x, qam, seed=0, deviation=2.0):
    """Consistent Gaussian LLRs of the symbols x, at one order."""
    signs = 2.0 * np.asarray(QAM(qam).bits(x)) - 1
    return deviation * (
        deviation / 2 * signs + np.random.default_rng(seed).normal(size=signs.shape)
    )


def with_by_snr(table, seed=0):
    """A PS-ADMM table with a section `by_snr`, in which every number has an effect."""
    rng = np.random.default_rng(seed)
    rho_factor = rng.uniform(0.3, 3, 4)
    section = {"snr_db": np.array([-2.0, 9, 16, 30]), "rho_factor": rho_factor}
    section["alpha_factor"] = rho_factor * rng.permutation([0, 0.3, 0.8, 1])
    usual = {"symbol_weight": 0.5, "estimate_weight": 0.5, "dual_weight": 0.2}
    usual |= {"rho_scale": 4, "noise_weight": 1, "correction_weight": 0.3}
    section |= {name: value * rng.uniform(0.7, 1.3, 4) for name, value in usual.items()}
    return replace(table, extra={"by_snr": {name: x.tolist() for name, x in section.items()}})


def hardware_tables(antennas=12, users=6):
    """16-QAM tables with each kind of demapper. They differ in depth, so one bank can hold them."""
    rng = np.random.default_rng(0)
    names = list(vars(Readout()))

    def coefficients():
        usual = zip(names, (0.2, 0.7, -0.3, 5, 1.5, 0.1), strict=True)
        return {name: value * rng.uniform(0.5, 1.5) for name, value in usual}

    quiet = {"quiet_readout": coefficients() | {"below": 0.2}}
    trained = {"readout": Readout(**coefficients()), "training": {"snr_db": [8, 12]}}
    tables = [random_table(n, antennas, users, 16, layers=n) for n in (3, 4, 5, 6)]
    by_snr = with_by_snr(tables[3], seed=1).extra
    rho = np.array([2.0, 9.0, 2.0, 0.7, 2.0, 9.0])
    shared = {"rho": rho, "alpha": tables[3].alpha * (rho / tables[3].rho)[:, None]}
    return [
        replace(tables[0], normalize="none"),
        replace(tables[1], **trained, extra=quiet),
        with_by_snr(replace(tables[2], **trained)),
        replace(tables[3], **shared, extra=by_snr | {"demapper_shares_inverse": True}),
    ]
