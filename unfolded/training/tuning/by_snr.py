"""Fits the section `by_snr` of a PS-ADMM table, outwards from the SNR of its training.

At each SNR, a grid and a `Descent` find two factors. Then the demapper is fitted behind them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded.evaluation.aim import CodeRate
from unfolded.link.channel import Observation
from unfolded.link.information import cross_entropy
from unfolded.models.parameters import Values
from unfolded.models.ps_admm import demapper
from unfolded.models.ps_admm.by_snr import NEPERS_PER_DB, scaled
from unfolded.models.ps_admm.trials import Score
from unfolded.progress import progress_bar
from unfolded.tables import by_snr
from unfolded.tables.penalties import Readout
from unfolded.tables.table import Table
from unfolded.training.demapper import minimized
from unfolded.training.task import Task
from unfolded.training.tuning.descent import Descent
from unfolded.training.tuning.sampler import Draw, Losses, Sampler

# The points lie so far from the training SNR, in dB, until one is beyond these SNRs.
BELOW_DB = (2, 4, 6, 9, 12, 15, 19, 23, 28, 33, 39, 45, 52, 60, 70, 85, 100)
ABOVE_DB = (2, 4, 7, 11, 16, 22, 30, 40, 55, 75, 110)
LOWEST_DB, HIGHEST_DB = -6, 80

# A candidate is (log f, θ). It multiplies ρ by f, and α_q by f·cos²θ, which keeps the constraint.
LOG_STEPS = (0, -0.4, 0.4, -0.9, 0.9, -1.5, 1.5, -2.3, 2.3, -3.3, 3.3)  # From the expected log f.
ANGLES = np.arccos(np.sqrt([1, 0.85, 0.5, 0]))
WIDTHS = np.array([0.25, 0.15])
# The share of the sampler's symbols in each stage of a race, and the most candidates in it.
STAGES = ((1 / 16, 64), (1 / 8, 20), (1 / 2, 10), (1, 6), (2, 4))
FEW_EVENTS, MANY_EVENTS, ROUNDS = 12, 300, 3
STANDARD_ERRORS = 1.3  # By which a candidate must lead the expected one, to take its place.
CLEAN_POINTS = 3  # The search ends after so many SNRs without an error.
LEAST_RHO = 2e-7  # Times B. Below that, single precision does not resolve the eigenvalues of HᴴH.

# The factors are checked at these parts of the way between two points, on this share of the data.
CHECKED_PARTS, CHECK_SHARE = (1 / 4, 1 / 2, 3 / 4), 1 / 4
TOLERATED = 0.015  # The share of errors that they may add to those of either point's factors.
JUMP_DB, LEAST_GAP_DB = 0.02, 0.5

DEMAPPER_SHARE, DEMAPPER_ITERATIONS = 1 / 4, 20
# Where the data has no errors to go by, the demapper leans to MMSE's filter around x_0. That one
# knows which channels are weak, so it is not sure of the rare wrong decision.
CAUTIOUS, CAUTION, LEAST_LOSS = Readout(0.0, 1.0, 0.0, 1.0, 1.5, 0.01), 1e-5, 1e-3
HIGHEST_CODED_BER = 2e-3  # For a code, the factors serve the LLRs while the BER is above this.


def fit_by_snr(table: Table, task: Task, snr_db: float, symbols: int) -> Table:
    """The table with the section. Both factors are 1 at `snr_db`, where it was trained.

    A table that was trained for a code keeps its demapper there. Any other gets the one that is
    fitted there as its `readout`. The search at an SNR sees up to four times so many `symbols`.
    """
    sections = (by_snr.SECTION, demapper.SECTION)
    table = replace(table, extra={n: x for n, x in table.extra.items() if n not in sections})
    fit = _Fit(task, task.model.values(table), Sampler(task.link, symbols), snr_db)
    below, above = _snrs(snr_db, -1), _snrs(snr_db, 1)
    with progress_bar("Fitting each SNR", total=1 + len(below) + len(above), leave=False) as bar:
        rows = [fit.row(snr_db, np.zeros(2), fit.trained)]
        for side in (below, above):
            for more in fit.outwards(side, rows[0]):
                rows += more
                bar.update()
    points = np.array(sorted(rows))
    # An error in the channel's estimate limits the SNR that the receiver sees.
    points = points[np.diff(points[:, 0], prepend=-math.inf) > 0.75 * JUMP_DB]
    section = {by_snr.SECTION: by_snr.section_of(points)}
    return replace(table, readout=Readout(*rows[0][3:]), extra=table.extra | section)


def _snrs(centre_db: float, direction: int) -> list[float]:
    snrs = [centre_db]
    for distance in ABOVE_DB if direction > 0 else BELOW_DB:
        if (snrs[-1] < HIGHEST_DB) if direction > 0 else (snrs[-1] > LOWEST_DB):
            snrs.append(centre_db + direction * distance)
    return snrs[1:]


class _Point(NamedTuple):
    snr_db: float
    candidate: np.ndarray
    row: list[float]


class _Fit:
    """A row has the section's columns. `values` are those of a table for `centre_db`."""

    def __init__(self, task: Task, values: Values, sampler: Sampler, centre_db: float) -> None:
        self.task, self.values, self.sampler, self.centre_db = task, values, sampler, centre_db
        self.trained = [float(values[name]) for name in demapper.NAMES]
        typical_log_rho = float(values["rho"].log().mean())
        self.least_log = min(math.log(LEAST_RHO * task.link.system.antennas) - typical_log_rho, 0)
        self._draws, self._rng = count(), np.random.default_rng(task.link.seed)

    def outwards(self, snrs: list[float], row: list[float]) -> Iterator[list[list[float]]]:
        """The rows for each of these SNRs. Each search starts from the result before it."""
        last, slope, clean_points = _Point(self.centre_db, np.zeros(2), row), 0.0, 0
        for snr_db in snrs:
            # Where errors are too rare to go by, ρ keeps its trend. Far above, it falls as N0 does.
            rise = max(snr_db - last.snr_db, 0)
            slope = slope if clean_points < CLEAN_POINTS else NEPERS_PER_DB
            best = last.candidate - [rise * slope, 0]
            if clean_points < CLEAN_POINTS:
                best, is_clean = self._factors(snr_db, best, last.row[3:])
                clean_points = clean_points + 1 if is_clean else 0
            best[0] = max(best[0], self.least_log)
            slope = np.clip((last.candidate[0] - best[0]) / (rise or math.inf), 0, NEPERS_PER_DB)
            point = _Point(snr_db, best, self.row(snr_db, best, last.row[3:]))
            yield [point.row, *(self._jump(last, point) if clean_points < CLEAN_POINTS else ())]
            last = point

    def _jump(self, one: _Point, other: _Point) -> list[list[float]]:
        """Two rows that jump from one point's factors to the other's, if those between are worse.

        That happens where the points lie in different basins, such as soft and hard planes.
        """
        ends = np.stack([one.candidate, other.candidate])
        shares, is_worse, nearer_wins = np.cos(ends[:, 1]) ** 2, False, 0
        for part in CHECKED_PARTS:
            weights = np.array([1 - part, part])
            mixed = weights @ ends[:, 0], np.arccos(np.sqrt(min(weights @ shares, 1)))
            snr_db = one.snr_db + part * (other.snr_db - one.snr_db)
            losses = self._measure(snr_db, np.array([*ends, mixed]), CHECK_SHARE)
            lead, error = losses.lead_over(2)
            is_worse |= (lead - 2 * error > TOLERATED * losses.totals).any()
            nearer_wins += losses.totals[0] <= losses.totals[1]
        if not is_worse or abs(other.row[0] - one.row[0]) < LEAST_GAP_DB:
            return []
        part = (nearer_wins + 0.5) / (len(CHECKED_PARTS) + 1)
        snr_db = one.snr_db + part * (other.snr_db - one.snr_db)
        seen_db = round(one.row[0] + part * (other.row[0] - one.row[0]), 2)
        rows = [self.row(snr_db, end.candidate, end.row[3:]) for end in (one, other)]
        step = math.copysign(JUMP_DB / 2, other.row[0] - one.row[0])
        rows[0][0], rows[1][0] = seen_db - step, seen_db + step
        return rows

    def row(self, snr_db: float, candidate: np.ndarray, start: list[float]) -> list[float]:
        """With the demapper that does best behind these factors, from the coefficients `start`."""
        draw = self._draw(DEMAPPER_SHARE)
        seen, link = self._observed(draw, snr_db), self.task.link
        penalties = self._scaled(candidate[None])
        penalties = {name: x[..., 0].to(seen.n0) for name, x in penalties.items()}
        with torch.no_grad():
            read_out = self.task.model.read_out(seen, penalties, link.qam)
        assert read_out is not None
        cautious = _raw(list(vars(CAUTIOUS).values())).to(seen.n0)

        def loss(raw: Tensor) -> Tensor:
            nats = cross_entropy(read_out(_coefficients(raw)), draw.batch.x, link.qam)
            mean = nats.sum((1, 2, 3)) @ draw.weights[:, 0].to(nats) / max(draw.batch.bits, 1)
            return (mean + LEAST_LOSS + CAUTION * (raw - cautious).square().sum()).log()

        first = min((_raw(start).to(seen.n0), cautious), key=lambda raw: float(loss(raw)))
        fitted = _coefficients(minimized(loss, first, DEMAPPER_ITERATIONS))
        seen_db = float(self._snr_seen(seen).median())
        factor, share = math.exp(candidate[0]), math.cos(candidate[1]) ** 2
        return [round(seen_db, 2), factor, factor * round(share, 6), *map(float, fitted.values())]

    def _factors(
        self, snr_db: float, expected: np.ndarray, coefficients: list[float]
    ) -> tuple[np.ndarray, bool]:
        """The best candidate at an SNR, and whether the `expected` one made no errors there."""
        is_soft = False

        def measure(candidates: np.ndarray, share: float) -> Losses:
            return self._measure(snr_db, candidates, share, coefficients if is_soft else None)

        first = measure(expected[None], 1)
        if first.events[0] < FEW_EVENTS:
            # The factors that make no errors form a range. Its middle is the safest.
            line = np.array([(expected[0] + step, expected[1]) for step in LOG_STEPS[:7]])
            losses = measure(line, 1) + measure(line, 1)
            if not _clear_leads(losses).any():
                return expected, not (first.totals[0] or losses.totals[0])
            lead, error = losses.lead_over(int(losses.totals.argmin()))
            tied = line[lead + 0.9 * error >= 0]
            return np.median(tied, axis=0), False

        bits = self.sampler.symbols * 2 * self.task.link.qam.planes
        is_soft = isinstance(self.task.aim, CodeRate) and first.totals[0] > HIGHEST_CODED_BER * bits
        grid = [(expected[0] + step, angle) for step, angle in product(LOG_STEPS, ANGLES)]
        candidates = np.array([expected, (0, 0), *grid])
        losses = measure(candidates, STAGES[0][0])
        for share, most in STAGES[1:]:
            kept = losses.totals.argsort(kind="stable")[:most]
            candidates, losses = candidates[kept], losses[kept] + measure(candidates[kept], share)
            if losses.events[losses.totals.argmin()] > MANY_EVENTS or len(kept) < 2:
                break
        winner = candidates[losses.totals.argmin()]
        descent = Descent(winner, WIDTHS, self._rng)
        share = min(max(MANY_EVENTS / first.events[0] / 8, STAGES[0][0]), 1 / 2)
        for _ in range(ROUNDS):
            descent.step(lambda cloud: measure(cloud, share))
        finalists = np.stack([expected, winner, descent.centre])
        return finalists[_clear_leads(measure(finalists, 8 * share)).argmax()], False

    def _measure(
        self, snr_db: float, candidates: np.ndarray, share: float, soft: list[float] | None = None
    ) -> Losses:
        """The bit errors on new data. Given a demapper's coefficients, the cross-entropy."""
        draw, values = self._draw(share), self._scaled(candidates)
        for name, value in zip(demapper.NAMES, soft or (), strict=False):
            values[name] = torch.full_like(values["rho"][0], value)
        score = Score.NATS if soft else Score.BIT_ERRORS
        return draw.losses(self._observed(draw, snr_db), values, score)

    def _scaled(self, candidates: np.ndarray) -> dict[str, Tensor]:
        log_factor, angle = torch.from_numpy(candidates.T)
        factor = log_factor.clamp(self.least_log, -math.log(by_snr.FACTOR_RANGE[0])).exp()
        sharing = {name: x[None] for name, x in demapper.sharing_of(self.values).items()}
        return scaled(self.values, factor, angle.cos().square()) | sharing

    def _draw(self, share: float) -> Draw:
        return self.sampler.draw("by SNR", next(self._draws), share)

    def _observed(self, draw: Draw, snr_db: float) -> Observation:
        """With the noise of each channel set by its power, so that all have the same SNR."""
        batch = draw.batch
        active = (batch.channel.column_power > demapper.IDLE_POWER).sum(-1, keepdim=True)
        power = batch.channel.scale.square() * batch.link.system.users / active.clamp(min=1)
        return batch.observe(snr_db - 10 * (power / power.median()).log10())

    def _snr_seen(self, seen: Observation) -> Tensor:
        """In dB, as a detector finds it from N0 and the channel's power."""
        link = self.task.link
        return 10 * (link.system.users * link.qam.energy / seen.n0).log10()


def _clear_leads(losses: Losses) -> np.ndarray:
    """Each candidate's lead over the first, beyond what chance would give it."""
    lead, error = losses.lead_over(0)
    return (lead - STANDARD_ERRORS * error).clip(0)


def _raw(coefficients: list[float]) -> Tensor:
    pairs = zip(demapper.COEFFICIENTS.values(), coefficients, strict=True)
    return torch.stack([parameter.raw(torch.tensor(value)) for parameter, value in pairs])


def _coefficients(raw: Tensor) -> dict[str, Tensor]:
    pairs = zip(demapper.COEFFICIENTS.items(), raw, strict=True)
    return {name: parameter.value(x) for (name, parameter), x in pairs}
