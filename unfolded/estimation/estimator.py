"""The channels on some pieces of a slot, estimated from whatever is known of its symbols."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.estimation import beams, offsets, statistics
from unfolded.estimation.basis import as_polynomials, basis_for, mixed
from unfolded.estimation.regression import Posterior, Terms, energy_of, leaning, regress
from unfolded.estimation.tuning import Tuning
from unfolded.link.qam import power

# Of the received power, the least noise: for single precision, and until the noise is measured.
LEAST_NOISE, FIRST_NOISE = 1e-5, 2e-3
PILOT_MARGIN = 1.5  # The pilots alone leave few residuals, which must exceed the noise by this.
MOST_LEVERAGE = 0.8
MOST_UNDERSTATEMENT = 100.0  # By which the error of the caller's estimate may exceed its claim.
CLEAR_LEAD = 2.0  # The caller's estimate stays if its error is smaller by this factor.
SAMPLED_PIECES = 8  # Of a grid. So many are enough for its users' statistics.


class Received(NamedTuple):
    """What a receiver has of P pieces, each of F subcarriers and T OFDM symbols."""

    r: Tensor  # [P, F, T, B]
    h: Tensor  # The caller's estimate, to start from: [P, F, T or 1, U, B]
    errors: Tensor  # The variance that the caller claims for its error: [P, F or 1, U]
    n0: Tensor  # [P]
    prior: Tensor | None = None  # A decoder's LLRs: [P, F, T, U, 2Q]


class Estimate(NamedTuple):
    """What a detector runs on, whitened. If no channel changes, h and the noise have one symbol."""

    r: Tensor  # [P, F, T, B], moved so that no element's own noise has gone into its h
    h: Tensor  # [P, F, T or 1, U, B]
    noise: Tensor  # With the error of h: [P, F, T or 1]


class ChannelEstimator:
    """Estimates the channels on P pieces again and again. README.md has the equations.

    It holds the latest `channel` less its offsets, as factors [P, F, L, U, B] of polynomials in
    time.

    Args:
        seen: The received pieces, with the caller's first estimate.
        pilots: What the users send as pilots, and zeros elsewhere, [P, F, T, U].
        subcarriers: The positions of a piece's subcarriers in the FFT.
        grids: The number of grids. P counts them for each piece in turn, and the pieces of a grid
            share their statistics.
    """

    def __init__(self, seen: Received, pilots: Tensor, subcarriers: tuple[int, ...], grids: int):
        r, h, errors, n0 = seen.r, seen.h, seen.errors.mean(1), seen.n0
        self.r, self.grids, self.updates = r.contiguous(), grids, 0
        orders = 5 if (pilots != 0).any(3).any(1).any(0).sum() > 2 else 3  # As pilots can follow.
        self.basis = basis_for(subcarriers, r.shape[2], orders, r.dtype, r.device)
        self.turn = offsets.rotation(h, pilots, subcarriers, grids)
        self.channel = self.given = as_polynomials(h, self.turn, self.basis.time)
        self.errors, self.claimed, self.gains = errors, errors, _power_by_user(self.given) + errors
        self.stated_n0, received = n0[:, None, None], self.gains.sum(1)[:, None, None]
        self.n0 = self.stated_n0.maximum(LEAST_NOISE * received + 1e-30)
        self.excess = (FIRST_NOISE * received - self.n0).clamp(min=0)  # The noise beyond N0.
        self.told = self.n0  # The noise that the detector was last told.
        quarter = len(subcarriers) // 4
        self.beams = beams.find_beams(self.given[:, [quarter, -1 - quarter], 0].flatten(1, 2))
        self.profile: Tensor | None = None

    def update(self, symbols: Tensor, variance: Tensor, tuning: Tuning) -> Estimate:
        """Estimate the channels from what is now known of the symbols.

        Args:
            symbols: Each symbol's mean at unit energy, complex [P, F, T, U].
            variance: Its variance, which is zero for a pilot, [P, F, T, U].
            tuning: This round's learned factors.

        Returns:
            What the detector is to run on next.
        """
        time, symbols = self.basis.time, symbols * self.turn
        undecided = (variance * self.gains[:, None, None]).sum(-1)
        noise = self.n0 + self.excess + tuning.doubt * undecided
        terms = self._fit_statistics(symbols, noise)

        weights = 1 / (noise + (power(symbols) * terms.omitted[:, None, None]).sum(-1))
        bias = None
        if self.updates:  # Only a symbol that was detected has seen the noise.
            lean = leaning(self.channel[:, :, 0], variance * (symbols != 0), weights, self.told)
            bias = tuning.bias * terms.correlate(lean)
        found = regress(terms, time, symbols, self.r, weights, bias)
        if self.beams is not None:
            found = beams.shrink(found, terms, self.beams)
        error = self._adopt(terms, found)
        self.told = self.n0 + tuning.error * error + (0 if self.updates else self.excess)

        residual, channel = self.r - _explained(self.channel, time, symbols), self.channel
        leverage = (tuning.exclusion * found.leverage).clamp(max=MOST_LEVERAGE)
        r = self.r + residual * (leverage / (1 - leverage))[..., None]
        residual *= (1 - found.leverage.clamp(max=MOST_LEVERAGE)).rsqrt()[..., None]
        if (white := self._whitening(residual, variance, undecided)) is not None:
            r, channel = ((x.flatten(1, -2) @ white).view(x.shape) for x in (r, channel))
        self.updates += 1
        orders = channel.shape[2]
        h = (mixed(time[:, :orders], channel) if orders > 1 else channel) * self.turn[..., None]
        return Estimate(r, h, self.told[..., : h.shape[2]])

    def _whitening(self, residual: Tensor, variance: Tensor, undecided: Tensor) -> Tensor | None:
        """Measures the `excess`. Returns the matrix that whitens the noise, unless it is white."""
        told = self.told.mean((1, 2), keepdim=True)
        if self.updates:  # An element counts as far as its symbols are known.
            weights, self.excess = 1 / (1 + undecided / (told + self.excess)), 0 * told
        else:
            weights, told = (undecided <= told).to(told), PILOT_MARGIN * told
        weights = weights / weights.sum((1, 2), keepdim=True).clamp(min=1e-30)
        # What undecided symbols are expected to leave is no noise.
        expected = self.channel[:, :, 0] * (weights[..., None] * variance).sum(2).sqrt()[..., None]
        seen = (residual * weights.sqrt()[..., None]).flatten(1, 2)
        expected = expected.flatten(1, 2)
        values, vectors = torch.linalg.eigh((seen.mH @ seen - expected.mH @ expected) / told)
        # So many samples of white noise have eigenvalues of (1 ± spread)² (Marchenko and Pastur).
        spread = (residual.shape[-1] * weights.square().sum((1, 2), keepdim=True)).sqrt()
        excess = (values[:, None] - (1 + spread).square()).clamp(min=0)
        self.excess = self.excess + told * excess.mean(2, keepdim=True)
        # An interferer's direction has most of the estimate's error, and leaves the others quiet.
        most = 2 * (values[:, None] + 2 * power(expected @ vectors).sum(1, keepdim=True) / told)
        quiet = (most / (1 - spread).clamp(min=1e-3).square()).maximum(self.n0 / told).clamp(max=1)
        levels = excess + (quiet if self.updates else 1)
        return (vectors * levels.rsqrt()) @ vectors.mH if (levels != 1).any() else None

    def _fit_statistics(self, symbols: Tensor, noise: Tensor) -> Terms:
        """The terms that the users' channels are made of, by their delays and their Doppler."""
        time, pieces = self.basis.time, len(symbols) // self.grids
        r, channel, symbols, noise, errors, gains = (
            x.unflatten(0, (pieces, -1))[:: -(-pieces // SAMPLED_PIECES)]
            for x in (self.r, self.channel, symbols, noise, self.errors, self.gains)
        )
        residual = r - _explained(channel, time, symbols)
        mean, slope = statistics.measure(residual, channel, time, symbols, noise, errors)
        if self.profile is None or self.updates % 2:  # It costs much, and changes slowly.
            self.profile = statistics.fit_profile(mean, self.basis, gains.mean(0), self.profile)
            self.columns = statistics.components(self.profile, self.basis)
        doppler = statistics.fit_doppler(slope, self.columns, time.shape[1])
        self.gains = (self.profile.sum(-1) * doppler.sum(-1)).repeat(pieces, 1)
        terms = Terms.strongest(self.columns, doppler, mean.precision.mean(0))
        return Terms(*(x.repeat(pieces, *[1] * (x.ndim - 1)) for x in terms))

    def _adopt(self, terms: Terms, found: Posterior) -> Tensor:
        """Takes the new estimate of each user, unless the caller's is clearly the better.

        Returns the variance of all users' errors on each element, [P, F, T].
        """
        channel = terms.channel(found.coefficients)
        in_frequency, in_time = power(terms.frequency), terms.in_time(self.basis.time).square()
        by_term = found.variance * in_frequency.mean(1) * in_time.mean(1)
        errors = (terms.members @ by_term[..., None])[..., 0] + terms.omitted

        # The caller's claim rests on the stated N0, so it grows with the noise that was measured.
        growth = (self.n0 + self.excess) / self.stated_n0.clamp(min=1e-30)
        most = MOST_UNDERSTATEMENT * self.claimed * growth[:, 0].clamp(max=1e20)
        distance = _power_by_user(channel - _resized(self.given, channel.shape[2]))
        of_given = (distance - errors).clamp(self.claimed, most)
        if (kept := CLEAR_LEAD * of_given < errors).any():
            given, new = (_resized(x, self.basis.time.shape[1]) for x in (self.given, channel))
            channel = torch.where(kept[:, None, None, :, None], given, new)

        self.channel, self.errors = channel, torch.where(kept, of_given, errors)
        counted = found.variance * ~kept.gather(1, terms.user)
        uniform = torch.where(kept, of_given, terms.omitted).sum(1)[:, None, None]
        return (in_frequency * counted[:, None]) @ in_time.mT + uniform


def _explained(channel: Tensor, time: Tensor, symbols: Tensor) -> Tensor:
    """H·symbols: [..., F, T, B]."""
    design = time[:, : channel.shape[-3], None] * symbols[..., None, :]
    return design.flatten(-2) @ channel.flatten(-3, -2)


def _resized(channel: Tensor, orders: int) -> Tensor:
    """Cut or filled up to so many polynomials."""
    return torch.nn.functional.pad(channel, (0, 0, 0, 0, 0, orders - channel.shape[2]))


def _power_by_user(channel: Tensor) -> Tensor:
    """The mean over the piece and the antennas, [P, U], from the factors of polynomials."""
    return energy_of(channel).sum(2).mean(1) / channel.shape[-1]
