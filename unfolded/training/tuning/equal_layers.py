"""Finds the one ρ and α_q with which fixed PS-ADMM does best at an SNR.

The errors are counted, so there is no gradient, and they have several basins. Successive halving
picks a few points from the whole range, and a `Descent` improves them.

A point is (log ρ, s_1, ..., s_Q), where α_q = (1 - exp(-s_q²))·4^(q-1)·ρ. So s_q = 0 is α_q = 0,
and steps are fine near there, where many iterations make a small α_q matter. In a search for the
best LLRs, the demapper's raw coefficients follow.
"""

import math
from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from itertools import count, product

import numpy as np
import torch
from torch.quasirandom import SobolEngine

from unfolded.models.parameters import Values
from unfolded.models.ps_admm import demapper, paper
from unfolded.models.ps_admm.trials import Score
from unfolded.tables.penalties import SHARES_INVERSE
from unfolded.training.tuning.descent import Descent, Measure
from unfolded.training.tuning.sampler import Losses, Sampler

HALVINGS = (1 / 16, 1 / 16, 1 / 8, 1 / 4, 1 / 2)  # The share of the sampler's symbols in each.
FEW_EVENTS, LOWEST_DB = 8, -40
BASIN_ROUNDS, FINE_ROUNDS, FURTHER_ROUNDS = 3, 7, 3
LATTICE_DB, FIRST_FURTHER_DRAW = 2, 1000  # Further rounds see other data than the search did.
# A round gets more data, up to these shares, until its losses are as exact as this.
BASIN_SHARE, FINE_SHARE, ENOUGH_NOISE = 1 / 4, 1, 0.02
LOG_RHO_WIDTH, S_WIDTH, WEIGHT_WIDTH, LOG_WIDTH = 0.3, 0.12, 0.1, 0.3  # Of the first cloud.
LOG_RHO_LIMIT, S_LIMIT = 20.0, 3.0
# The best basin is often a narrow valley, which points from all over the range miss.
VALLEY_RATIO, VALLEY_SHARES = 5, (0.8, 0.98)  # α_(q+1)/α_q, and the last α_q's share of its bound.
# From so many antennas a user, points on the valley's ledge are tried too: each combination of
# ρ/B, the last α_q's share of its bound, and α_(q+1)/α_q.
TALL, LEDGE, NARROWER = 4, ((0.28, 0.34, 0.41, 0.48), (0.97, 0.997), (5.2, 5.7)), 5


class Search:
    """For so many `iterations`. It ranks so many `points`, and descends from so many `starts`.

    It minimises the bit errors, or with `Score.NATS` the cross-entropy of the LLRs. With
    `shares_inverse`, their demapper takes the inverse of the layers.
    """

    def __init__(
        self,
        sampler: Sampler,
        iterations: int,
        points: int,
        starts: int,
        score: Score,
        shares_inverse: bool = False,
    ) -> None:
        self.sampler, self.iterations, self.score = sampler, iterations, score
        self.points, self.starts, self.system = points, starts, sampler.link.system
        self.shares_inverse = shares_inverse
        self._found: dict[float, Descent] = {}

    def values(self, snr_db: float) -> Values:
        """Those of the best table."""
        best = self._best(snr_db).centre
        return {name: x[..., 0] for name, x in self._values(best[None]).items()}

    def _best(self, snr_db: float) -> Descent:
        """The best table changes slowly with the SNR. So only every `LATTICE_DB` has a whole
        search, and an SNR in between continues the descent of the nearest one."""
        if snr_db not in self._found:
            nearest = LATTICE_DB * math.ceil(snr_db / LATTICE_DB - 0.5)
            if snr_db == nearest:
                self._found[snr_db] = self._search(snr_db)
            else:
                self._found[snr_db] = descent = deepcopy(self._best(nearest))
                draws = count(FIRST_FURTHER_DRAW)
                self._descend(descent, snr_db, draws, FURTHER_ROUNDS, FINE_SHARE, BASIN_SHARE)
        return self._found[snr_db]

    def _measure(
        self, snr_db: float, draws: Iterator[int], points: np.ndarray, share: float
    ) -> Losses:
        draw = self.sampler.draw("equal layers", next(draws), share)
        seen, values = draw.batch.observe(snr_db), self._values(points)
        return draw.losses(seen, values, self.score, paper.TOLERANCE)

    def _descend(
        self,
        descent: Descent,
        snr_db: float,
        draws: Iterator[int],
        rounds: int,
        most: float,
        share: float,
    ) -> float:
        """The first round gets a `share` of the data. It returns the share for the next round."""
        for _ in range(rounds):
            descent.step(partial(self._measure, snr_db, draws, share=share))
            share = min(max(share * (descent.noise / ENOUGH_NOISE) ** 2, HALVINGS[0]), most)
        return share

    def _search(self, snr_db: float) -> Descent:
        draws, rng = count(), np.random.default_rng(self.sampler.link.seed)
        measure = partial(self._measure, snr_db, draws)
        spread, valley = self._spread(snr_db), self._valley()
        points = np.concatenate([spread, valley])
        in_valley = np.arange(len(points)) >= len(spread)
        losses = measure(points, HALVINGS[0])
        for share in HALVINGS[1:]:
            ranking = losses.totals.argsort(kind="stable")
            kept = ranking[: max(len(points) * 2 // 5, self.starts - 1, 1)]
            kept = np.union1d(kept, ranking[in_valley[ranking]][: max(len(kept) // 4, 1)])
            points, in_valley = points[kept], in_valley[kept]
            losses = losses[kept] + measure(points, share)
        points = points[losses.totals.argsort(kind="stable")]

        events = losses.events[losses.totals.argmin()]
        if events < FEW_EVENTS and snr_db > LOWEST_DB:  # A lower SNR shows the basin.
            step = 2 if events else 6
            lower = self._best(step * (math.ceil(snr_db / step) - 1)).centre
            points = np.stack([lower, points[0]])
        descents = [Descent(point, self._widths, rng) for point in points[: self.starts]]
        share = BASIN_SHARE
        for descent in descents if events >= FEW_EVENTS else ():
            share = self._descend(descent, snr_db, draws, BASIN_ROUNDS, BASIN_SHARE, share)
        centres = np.stack([descent.centre for descent in descents])
        best = descents[_winner(measure(centres, 2 * share) + measure(centres, 2 * share))]
        self._descend(best, snr_db, draws, FINE_ROUNDS, FINE_SHARE, 2 * share)
        is_tall = self.system.antennas >= TALL * self.system.users
        if is_tall and self.score is Score.BIT_ERRORS and events >= FEW_EVENTS:
            return self._beside_the_ledge(best, partial(measure, share=min(8 * share, 1)), rng)
        return best

    def _beside_the_ledge(
        self, found: Descent, measure: Measure, rng: np.random.Generator
    ) -> Descent:
        """On tall systems, the valley ends on a ledge that is too narrow for a descent to stay on.

        So a few points there compete with what the descent has `found`.
        """
        ledge = [
            self._in_valley(math.log(rho * self.system.antennas), share, ratio)
            for rho, share, ratio in product(*LEDGE)
        ]
        points = np.stack([found.centre, *ledge])
        losses = measure(points)
        kept = np.union1d([0], losses.totals.argsort()[:3])
        points, losses = points[kept], measure(points[kept])
        for _ in range(2):
            losses += measure(points)
        winner = _winner(losses)
        return Descent(points[winner], self._widths / NARROWER, rng) if winner else found

    @property
    def _widths(self) -> np.ndarray:
        widths = [LOG_RHO_WIDTH, *[S_WIDTH] * self.system.planes]
        if self.score is Score.NATS:
            widths += [WEIGHT_WIDTH if n in demapper.SIGNED else LOG_WIDTH for n in demapper.NAMES]
        return np.array(widths)

    def _spread(self, snr_db: float) -> np.ndarray:
        """Points from all over the range: some with α = 0, the paper's, and a Sobol sequence."""
        system = self.system
        regulariser = system.users / 10 ** (snr_db / 10)  # MMSE's.
        low = math.log(min(regulariser, 1) / 3)
        high = math.log(4 * max(regulariser, system.antennas))
        log_rhos = np.linspace(low, high, max(self.points // 8, 2))
        points = [self._point(log_rho, np.zeros(system.planes)) for log_rho in log_rhos]
        if paper.covers(self.sampler.link):
            rho, alphas = paper.PARAMETERS[system]
            points.append(self._point(math.log(rho), alphas / 4 ** np.arange(system.planes) / rho))
        low = max(low, math.log(0.03))  # Where α matters, ρ is not far below that.
        for u, *s in SobolEngine(1 + system.planes).draw(self.points * 3 // 4 + 1).tolist():
            points.append(self._point(low + u * (high - low), -np.expm1(-2.56 * np.array(s) ** 3)))
        return np.stack(points)

    def _valley(self) -> np.ndarray:
        """Points in which each α_q is `VALLEY_RATIO` times the one before, from ρ = B down."""
        log_rhos = math.log(self.system.antennas) - 0.8 * np.arange(max(self.points // 10, 1))
        pairs = product(log_rhos, VALLEY_SHARES)
        return np.stack([self._in_valley(log_rho, share, VALLEY_RATIO) for log_rho, share in pairs])

    def _in_valley(self, log_rho: float, share: float, ratio: float) -> np.ndarray:
        """The last α_q has this `share` of its bound, and each is `ratio` times the one before."""
        return self._point(log_rho, share * (4 / ratio) ** np.arange(self.system.planes)[::-1])

    def _point(self, log_rho: float, shares: np.ndarray) -> np.ndarray:
        """From each α_q's share of its bound 4^(q-1)·ρ."""
        point = [log_rho, *np.sqrt(-np.log1p(-shares))]
        if self.score is Score.NATS:
            point += [float(p.raw(p.initial(1))) for p in demapper.COEFFICIENTS.values()]
        return np.array(point)

    def _values(self, points: np.ndarray) -> Values:
        """With the points [K, D] along the last axis."""
        log_rho, s, raw = torch.from_numpy(points.T).tensor_split([1, 1 + self.system.planes])
        rho = log_rho.clamp(-LOG_RHO_LIMIT, LOG_RHO_LIMIT).exp().expand(self.iterations, -1)
        gain = s.clamp(-S_LIMIT, S_LIMIT).square().exp().expand(self.iterations, -1, -1)
        coefficients = zip(demapper.COEFFICIENTS.items(), raw, strict=False)
        values = {"rho": rho, "gain": gain}
        if self.shares_inverse:
            values[SHARES_INVERSE] = torch.ones_like(rho[0])
        return values | {name: p.value(x) for (name, p), x in coefficients}


def _winner(losses: Losses) -> int:
    """The best point. To replace the first one, it must lead by half a standard error."""
    lead, error = losses.lead_over(0)
    return int((lead - error / 2).argmax())
