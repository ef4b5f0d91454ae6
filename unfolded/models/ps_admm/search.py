"""Finds the one ρ and α_q with which fixed PS-ADMM makes the fewest bit errors at an SNR.

The errors are counted, so there is no gradient, and they have several basins. Successive halving
picks a few points from the whole range, and a compass search descends from those.

A point is (log ρ, s_1, ..., s_Q), where α_q = (1 - exp(-s_q²))·4^(q-1)·ρ. So s_q = 0 is α_q = 0,
and steps are fine near there, where many iterations make a small α_q matter.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from unfolded.link.channel import Observation
from unfolded.link.simulation import Batch, Link
from unfolded.models.parameters import Values
from unfolded.models.ps_admm import paper
from unfolded.models.ps_admm.model import PSADMMModel
from unfolded.tables.table import Table

Point = tuple[float, ...]

PARTS = 9  # Of the data. Each is as large as all before it.
COARSE_PARTS = 5  # These rank the basins, with a sixteenth of the data.
FEW_EVENTS, SOME_EVENTS, MANY_EVENTS = 30, 120, 1500
LONG_BURST, MORE_PARTS = 40, 2  # Where a failed vector has so many errors, the data grows further.
LEAST_EVIDENCE = 0.7  # A step is tried if its square times the events is more than this.
LOWEST_DB = -40
COARSE_STEPS, FINE_STEPS = (0.8, 0.4, 0.2), (0.3, 0.14, 0.06)  # In log ρ.
S_JUMPS = (0.0, 0.6, 1.1, 1.8)  # An α_q can have no effect over a wide range, and then much.
# The best basin is often a narrow valley, which points from all over the range miss.
VALLEY_RATIO, VALLEY_SHARES = 5, (0.8, 0.98)  # α_(q+1)/α_q, and the last α_q's share of its bound.
S_STEP = 0.5  # A step in s, beside one in log ρ.
LOG_RHO_LIMIT, S_LIMIT = 20.0, 3.0
MODEL = PSADMMModel(tolerance=paper.TOLERANCE)


class Data:
    """Training data, of which the first `PARTS` parts have so many `symbols`."""

    def __init__(self, link: Link, symbols: int) -> None:
        self.link, self.symbols, self.stream = link, symbols, link.fitting_stream
        self._parts: dict[int, list[Batch]] = {}

    def part(self, number: int) -> list[Batch]:
        if number not in self._parts:
            users = self.link.system.users
            symbols = max(self.symbols * 2 ** max(number, 1) // 2**PARTS, 1)
            channels = math.ceil(4 * symbols / users**2)  # A large one costs much to factorise.
            self._parts[number] = self.link.batches(
                self.stream, f"fixed {number}", symbols, channels
            )
        return self._parts[number]


class Search:
    """For so many `iterations`. It ranks so many `points`, and descends from so many `starts`."""

    def __init__(self, data: Data, iterations: int, points: int, starts: int) -> None:
        self.data, self.iterations, self.points, self.starts = data, iterations, points, starts
        self._found: dict[float, Point] = {}

    def table(self, snr_db: float) -> Table:
        values = _values(self._best(snr_db), self.iterations)
        return MODEL.table(values, vars(self.data.link.system))

    def _best(self, snr_db: float) -> Point:
        if snr_db not in self._found:
            errors = _Errors(self.data, self.iterations, snr_db)
            best, *others = self._basins(errors)
            parts = errors.parts_for(best)
            for point in others:
                best = point if errors.fewer(point, best, parts, lead=1.0) else best
            events = errors(best, parts).events
            steps = [step for step in FINE_STEPS if step**2 * events > LEAST_EVIDENCE]
            self._found[snr_db] = _descend(errors, best, parts, steps)
        return self._found[snr_db]

    def _basins(self, errors: "_Errors") -> list[Point]:
        """A few good points, the likeliest first. Where errors are rare, a lower SNR gives that."""
        snr_db = errors.snr_db
        points = _halve(errors, self._spread(snr_db), max(self.starts - 1, 1))
        points += _halve(errors, self._valley(), 1, fewest_parts=3)
        points.sort(key=lambda point: errors(point, COARSE_PARTS).errors)
        events, known = errors(points[0], COARSE_PARTS).events, []
        if events < SOME_EVENTS and snr_db > LOWEST_DB:
            step = 2 if events else 6
            known, points = [self._best(step * (math.ceil(snr_db / step) - 1))], points[:1]
            if 2 * errors(known[0], COARSE_PARTS).errors < errors(points[0], COARSE_PARTS).errors:
                return known
        if events >= FEW_EVENTS:
            parts = errors.enough(points[0], COARSE_PARTS)
            points = [_descend(errors, point, parts, COARSE_STEPS) for point in points]
            points.sort(key=lambda point: errors(point, parts).errors)
        return known + points

    def _spread(self, snr_db: float) -> list[Point]:
        """Points from all over the range: some with α = 0, the paper's, and a Halton sequence."""
        link, system = self.data.link, self.data.link.system
        regulariser = system.users / 10 ** (snr_db / 10)  # MMSE's.
        low = math.log(min(regulariser, 1) / 3)
        high = math.log(4 * max(regulariser, system.antennas))
        log_rhos = np.linspace(low, high, max(self.points // 8, 2))
        points = [(log_rho, *[0.0] * system.planes) for log_rho in log_rhos]
        if paper.covers(link):
            rho, alphas = paper.PARAMETERS[system]
            points.append(_point(math.log(rho), alphas / 4 ** np.arange(system.planes) / rho))
        low = max(low, math.log(0.03))  # Where α matters, ρ is not far below that.
        for u, *s in qmc.Halton(1 + system.planes, scramble=False).random(self.points * 3 // 4):
            points.append((low + u * (high - low), *(1.6 * np.array(s) ** 1.5)))
        return [_within_limits(point) for point in points]

    def _valley(self) -> list[Point]:
        """Points in which each α_q is `VALLEY_RATIO` times the one before, from ρ = B down."""
        system = self.data.link.system
        shares = (4 / VALLEY_RATIO) ** np.arange(system.planes)[::-1]
        log_rhos = math.log(system.antennas) - 0.8 * np.arange(max(self.points // 10, 1))
        return [_within_limits(_point(x, s * shares)) for x, s in product(log_rhos, VALLEY_SHARES)]


class _Count(NamedTuple):
    """The bit errors of some vectors, and that sum's variance. Errors come in bursts."""

    errors: float
    variance: float

    @property
    def events(self) -> float:
        """How many independent errors would be as exact."""
        return self.errors**2 / max(self.variance, 1)


class _Errors:
    """Counts the bit errors of points at one SNR, and remembers them."""

    def __init__(self, data: Data, iterations: int, snr_db: float) -> None:
        self.data, self.iterations, self.snr_db = data, iterations, snr_db
        self._seen: dict[int, list[Observation]] = {}
        self._counts: dict[tuple[Point, int], Tensor] = {}

    def __call__(self, point: Point, parts: int) -> _Count:
        """On the first so many parts of the data."""
        sums = torch.stack([self._on(point, part) for part in range(parts)]).sum(0)
        vectors, errors, squares = sums.tolist()
        return _Count(errors, squares - errors**2 / vectors)

    def enough(self, point: Point, most: int) -> int:
        """The fewest parts on which the point has `MANY_EVENTS`."""
        return next((n for n in range(1, most) if self(point, n).events >= MANY_EVENTS), most)

    def parts_for(self, point: Point) -> int:
        """Those for the last descent from a point."""
        parts = max(self.enough(point, PARTS), COARSE_PARTS + 1)
        count = self(point, parts)
        bursty = (
            count.errors > LONG_BURST * count.events and FEW_EVENTS < count.events < SOME_EVENTS
        )
        return parts + MORE_PARTS * bursty

    def fewer(self, point: Point, best: Point, parts: int, lead: float = 0.3) -> bool:
        """Whether the point beats `best` by so many deviations. An early loser is dropped."""
        if not (target := self(best, parts)).errors:
            return False
        burst = target.variance / target.errors
        for early in range(1, parts):
            known = self(best, early)
            luck = math.sqrt(known.variance + burst**2) * (0.3 if early > parts - 3 else 1.5)
            if self(point, early).errors > known.errors + luck:
                return False
        return self(point, parts).errors < target.errors - lead * math.sqrt(target.variance)

    @torch.no_grad()
    def _on(self, point: Point, part: int) -> Tensor:
        if part not in self._seen:
            self._seen[part] = [batch.observe(self.snr_db) for batch in self.data.part(part)]
        if (point, part) not in self._counts:
            qam, like = self.data.link.qam, self._seen[part][0].n0
            values = {name: x.to(like) for name, x in _values(point, self.iterations).items()}
            wrong = (qam.bit_errors(MODEL.infer(o, values, qam), o.sent) for o in self._seen[part])
            by_vector = torch.cat([errors.sum(-1).flatten() for errors in wrong])
            self._counts[point, part] = torch.stack([by_vector.pow(n).sum() for n in (0, 1, 2)])
        return self._counts[point, part]


def _halve(errors: _Errors, points: list[Point], kept: int, fewest_parts: int = 1) -> list[Point]:
    """Successive halving: as the data doubles, the points with more errors drop out."""
    for parts in range(fewest_parts, COARSE_PARTS + 1):
        points = sorted(points, key=lambda point: errors(point, parts).errors)
        points = points[: max(len(points) * 2 // 5, kept)]
    return points[:kept]


def _descend(errors: _Errors, best: Point, parts: int, steps: Sequence[float]) -> Point:
    """Move to a better neighbour while there is one, and then take smaller steps."""
    for step in steps:
        for axis, s in product(range(1, len(best)), S_JUMPS if step > FINE_STEPS[0] else ()):
            point = (*best[:axis], s, *best[axis + 1 :])
            best = point if errors.fewer(point, best, parts) else best
        while True:
            better = next(
                (p for p in _neighbours(best, step) if errors.fewer(p, best, parts)), None
            )
            if better is None:
                break
            best = better
    return best


def _neighbours(point: Point, step: float) -> Iterator[Point]:
    """Along the valley in which each 4^(q-1)·ρ - α_q stays as it is, and along each axis."""
    log_rho, s = point[0], np.array(point[1:])
    for move in (step, -step):
        yield _within_limits([log_rho + move, *np.sqrt(np.maximum(s**2 + move, 0))])
    for axis, move in product(np.diag([1, *[S_STEP] * len(s)]), (step, -step)):
        yield _within_limits(point + move * axis)


def _point(log_rho: float, shares: np.ndarray) -> Point:
    """From each α_q's share of its bound 4^(q-1)·ρ."""
    return log_rho, *np.sqrt(-np.log1p(-shares))


def _within_limits(point: Sequence[float] | np.ndarray) -> Point:
    log_rho, *s = np.round(point, 6)
    return float(np.clip(log_rho, -LOG_RHO_LIMIT, LOG_RHO_LIMIT)), *np.clip(s, 0, S_LIMIT).tolist()


def _values(point: Point, iterations: int) -> Values:
    log_rho, *s = point
    rho = torch.full((iterations,), math.exp(log_rho), dtype=torch.float64)
    return {"rho": rho, "gain": rho.new_tensor(s).square().exp().expand(iterations, -1)}
