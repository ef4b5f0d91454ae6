"""The channels of a piece of a slot, estimated from whatever is known of its symbols."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from unfolded.estimation import beams, statistics
from unfolded.estimation.basis import basis_for
from unfolded.estimation.regression import Terms, energy_of, regress
from unfolded.estimation.statistics import Measured
from unfolded.estimation.tuning import Tuning
from unfolded.link.qam import power

LEAST_NOISE = 1e-5  # Of the received power, which keeps single precision safe.
MOST_LEVERAGE = 0.8
MOST_UNDERSTATEMENT = 100.0  # By which the error of the caller's estimate may exceed its claim.
CLEAR_LEAD = 2.0  # The caller's estimate stays if its error is smaller by this factor.
MISFIT_SAMPLES = 128  # Antennas times subcarriers over which a misfit is measured.


class Estimate(NamedTuple):
    """What a detector runs on. If no user moves, h and the noise have one symbol."""

    r: Tensor  # [P, F, T, B], moved so that no element's own noise has gone into its h
    h: Tensor  # [P, F, T or 1, U, B]
    noise: Tensor  # With the error of h: [P, F, T or 1]


class Estimator:
    """Holds the latest estimate, as the factors [P, F, L, U, B] of polynomials in time.

    Args:
        r: [P, F, T, B], with white noise of the variance `n0` [P].
        h: The caller's estimate, [P, F, T or 1, U, B].
        errors: The variance that the caller claims for its error, [P, U].
        subcarriers: Their positions in the FFT.
    """

    def __init__(
        self, r: Tensor, h: Tensor, errors: Tensor, n0: Tensor, subcarriers: tuple[int, ...]
    ) -> None:
        self.r, self.n0 = r.contiguous(), n0[:, None, None]
        self.basis = basis_for(subcarriers, r.shape[2], r.dtype, r.device)
        self.time = self.basis.time
        self.channel = self.given = _as_polynomials(h, self.time)
        self.errors = self.claimed = errors
        self.gains = _power_by_user(self.given) + errors
        self.least_noise = LEAST_NOISE * self.gains.sum(1)[:, None, None] + 1e-30
        quarter = len(subcarriers) // 4
        self.beams = beams.find_beams(self.given[:, [quarter, -1 - quarter], 0].flatten(1, 2))
        self.updates = 0
        self.profile: Tensor | None = None
        self._left: tuple[Tensor, Tensor, Tensor] | None = None  # Symbols, channel and residual.
        # On each element: the error of all users' channels, the noise that the detector is told,
        # and what its decisions leave unexplained beyond N0 and that error.
        self.total_error = self.misfit = torch.zeros_like(self.n0)
        self.told = self.n0.maximum(self.least_noise) + errors.sum(1)[:, None, None]

    def update(self, symbols: Tensor, variance: Tensor, tuning: Tuning) -> Estimate:
        """From each symbol's mean and variance [P, F, T, U]. A pilot has no variance."""
        undecided = (variance * self.gains[:, None, None]).sum(-1)
        noise = self.n0.maximum(self.least_noise) + tuning.doubt * undecided
        terms = self._fit_statistics(symbols, noise)

        weights = 1 / (noise + (power(symbols) * terms.omitted[:, None, None]).sum(-1))
        offset = None
        if self.updates:  # Before any detection, no decision has seen the noise.
            offset = tuning.bias * terms.correlate(self._lean(variance, weights))
        found = regress(terms, self.time, symbols, self.r, weights, offset)
        if self.beams is not None:
            found = beams.shrink(found, terms, self.beams)
        self._adopt(terms, found.coefficients, found.variance)
        self.updates += 1

        leverage = (tuning.exclusion * found.leverage).clamp(max=MOST_LEVERAGE)
        r = self.r + (leverage / (1 - leverage))[..., None] * self._residual(symbols)
        self.told = self.n0.maximum(self.least_noise) + tuning.error * self.total_error
        if (orders := self.channel.shape[2]) == 1:
            return Estimate(r, self.channel, self.told[..., :1])
        return Estimate(r, _mixed(self.time[:, :orders], self.channel), self.told)

    def trust(self, symbols: Tensor, undetected: Tensor, tuning: Tuning) -> Tensor:
        """The factor [P, F, T] of LLRs whose decisions fit r worse than the detector was told.

        Users who are `undetected` [P, U], as another receiver's are, may leave twice their power.
        """
        antennas = self.r.shape[-1]
        level = energy_of(self._residual(symbols)) / antennas
        reach = MISFIT_SAMPLES // antennas // 2
        level = avg_pool1d(level.mT, 2 * reach + 1, 1, reach, count_include_pad=False).mT
        interference = 2 * (self.gains * undetected).sum(1)[:, None, None]
        self.misfit = (level - self.n0 - self.total_error - interference).clamp(min=0)
        return self.told / (self.told + tuning.misfit * self.misfit)

    def _residual(self, symbols: Tensor) -> Tensor:
        """r - H·symbols. The last one is kept, since the next step often asks for it again."""
        if not (self._left and self._left[0] is symbols and self._left[1] is self.channel):
            design = self.time[:, : self.channel.shape[2], None] * symbols[..., None, :]
            explained = design.flatten(-2) @ self.channel.flatten(2, 3)
            self._left = symbols, self.channel, self.r - explained
        return self._left[2]

    def _fit_statistics(self, symbols: Tensor, noise: Tensor) -> Terms:
        """The terms that the users' channels are made of, by their delays and their Doppler."""
        mean, slope = self._measure(symbols, noise + self.misfit)
        if self.profile is None or self.updates % 2:  # It costs much, and changes slowly.
            self.profile = statistics.fit_profile(mean, self.basis, self.gains, self.profile)
            self.columns = statistics.components(self.profile, self.basis)
        doppler = statistics.fit_doppler(slope, self.columns, self.time.shape[1])
        self.gains = self.profile.sum(-1) * doppler.sum(-1)
        return Terms.strongest(self.columns, doppler, mean.precision)

    def _measure(self, symbols: Tensor, noise: Tensor) -> list[Measured]:
        """Each user's mean and slope over time, with the others cancelled by their estimates."""
        residual, energy = self._residual(symbols), power(symbols)
        leaks = energy * self.errors[:, None, None]
        weights = 1 / (noise[..., None] + (leaks.sum(-1, keepdim=True) - leaks).clamp(min=0))
        information = weights * energy
        ramp = self.time[:, :2][:, -1:]
        total = information.sum(2, keepdim=True).clamp(min=1e-30)
        centre = (information * ramp).sum(2, keepdim=True) / total

        def along(shape: Tensor) -> Measured:
            overlap = self.time[:, : self.channel.shape[2]].T @ (information * shape)
            weighted = (weights * shape * symbols).mH @ residual
            for factor, part in zip(overlap.unbind(2), self.channel.unbind(2), strict=True):
                torch.view_as_real(weighted).addcmul_(
                    factor[..., None, None], torch.view_as_real(part)
                )
            return Measured(weighted.transpose(1, 2), (information * shape.square()).sum(2).mT)

        return [along(torch.ones_like(ramp)), along(ramp - centre)]

    def _lean(self, variance: Tensor, weights: Tensor) -> Tensor:
        """What the residual's correlation with soft decisions would be at the true h: [P, F, U, B].

        It is H times the decisions' covariance, whose correlations are taken to be MMSE's.
        """
        h = self.channel[:, :, 0]
        scaled = h * (variance.mean(2) / self.told.mean(2, keepdim=True)).sqrt()[..., None]
        gram = scaled @ scaled.mH
        identity = torch.eye(h.shape[2]).to(gram)
        covariance = torch.cholesky_inverse(
            torch.linalg.cholesky(gram + identity * (1 + LEAST_NOISE * gram.real))
        )
        summed = (weights[..., None] * variance).sum(2)
        scale = (summed / covariance.diagonal(dim1=-2, dim2=-1).real).sqrt()
        return (covariance * (scale[..., None] * scale[..., None, :])) @ h

    def _adopt(self, terms: Terms, coefficients: Tensor, variance: Tensor) -> None:
        """Take the new estimate, except for users of whom the caller's is the better."""
        channel, members = terms.channel(coefficients), terms.members
        in_frequency, in_time = power(terms.frequency), terms.in_time(self.time).square()
        by_term = variance * in_frequency.mean(1) * in_time.mean(1)
        errors = (members @ by_term[..., None])[..., 0] + terms.omitted

        shared = min(channel.shape[2], self.given.shape[2])
        distance = _power_by_user(channel[:, :, :shared] - self.given[:, :, :shared])
        distance = distance + _power_by_user(channel[:, :, shared:])
        of_given = (distance - errors).clamp(self.claimed, MOST_UNDERSTATEMENT * self.claimed)
        kept = CLEAR_LEAD * of_given < errors
        if kept.any():
            orders = max(channel.shape[2], self.given.shape[2])
            both = _padded(self.given, orders), _padded(channel, orders)
            channel = torch.where(kept[:, None, None, :, None], *both)

        self.channel, self.errors = channel, torch.where(kept, of_given, errors)
        counted = variance * ~kept.gather(1, terms.user)
        uniform = torch.where(kept, of_given, terms.omitted).sum(1)[:, None, None]
        self.total_error = (in_frequency * counted[:, None]) @ in_time.mT + uniform


def _as_polynomials(h: Tensor, time: Tensor) -> Tensor:
    """The polynomials through h at the three Gauss-Legendre nodes, or h alone if those agree."""
    symbols = h.shape[2]
    nodes = sorted({round((symbols - 1) * place) for place in (0.11, 0.5, 0.89)})
    samples = [h[:, :, node].contiguous() for node in nodes]
    if all(torch.equal(sample, samples[0]) for sample in samples[1:]):
        return samples[0][:, :, None]
    return _mixed(torch.linalg.pinv(time[nodes]), torch.stack(samples, 2))


def _mixed(matrix: Tensor, channel: Tensor) -> Tensor:
    """A real matrix applied to the third axis of [P, F, symbols or polynomials, U, B]."""
    parts = torch.view_as_real(channel.contiguous())
    return torch.view_as_complex((matrix @ parts.flatten(3)).unflatten(3, parts.shape[3:]))


def _padded(channel: Tensor, orders: int) -> Tensor:
    return torch.nn.functional.pad(channel, (0, 0, 0, 0, 0, orders - channel.shape[2]))


def _power_by_user(channel: Tensor) -> Tensor:
    """The mean over the piece and the antennas, [P, U], from the factors of polynomials."""
    return energy_of(channel).sum(2).mean(1) / channel.shape[-1]
