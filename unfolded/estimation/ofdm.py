"""An uplink slot on a frequency-selective channel, with pilots and an estimator for them."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.estimation.interpolation import Covariances, Interpolator
from unfolded.link.qam import power
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream, normal
from unfolded.link.tr38901 import UMi

SYMBOLS, PILOT_SYMBOLS = 14, (2, 11)
DATA_SYMBOLS = [i for i in range(SYMBOLS) if i not in PILOT_SYMBOLS]
CYCLIC_PREFIX = 1 / 14  # As a share of a symbol without it.
COVARIANCE_DROPS = 128


class Transmission(NamedTuple):
    """A slot's channel, symbols and unit noise, which can be received at any SNR."""

    h: Tensor  # [symbols or 1, F, B, U]
    x: Tensor  # [data symbols, F, U]
    noise: Tensor  # [symbols, F, B], of unit variance, and any interferer
    on_air: Tensor  # x as impaired transmitters send it


class Reception(NamedTuple):
    """What a receiver has. Only a genie knows the sent symbols `x`, and the `errors`."""

    r: Tensor  # [symbols, F, B], pilots included
    h: Tensor  # [symbols or 1, F, B, U]
    n0: Tensor
    errors: Tensor  # The true mean square of the error in each user's h: [symbols or 1, F, U]
    x: Tensor
    expected_errors: Tensor  # What the estimator takes that to be: [F, U]

    def without_genie(self) -> "Reception":
        """Return a copy whose `errors` are those that the estimator expects, not the true ones."""
        return self._replace(errors=self.expected_errors[None])


class Slot:
    """An uplink slot of 14 OFDM symbols, two of which hold pilots.

    Half of the users share each pilot symbol in a comb, each with a whole symbol's energy.

    Args:
        link: The system, on a UMi or UMa channel.
        subcarriers: F.
        spacing: That of the subcarriers, in Hz.
        delay_spread: In seconds. The estimator is the Wiener filter for an exponential power
            profile with this spread.
        speed: The users' speed in km/h.
    """

    def __init__(
        self, link: Link, subcarriers: int, spacing: float, delay_spread: float, speed: float = 0.0
    ) -> None:
        if not isinstance(link.channel, UMi):
            raise UnfoldedError("A slot needs delays. Use channel=umi or channel=uma.")
        if link.channel.estimation_error:
            raise UnfoldedError("A slot has its own channel estimation. Use study.csi=estimated.")
        link.impairments.check_coded()
        if link.impairments.h_error:
            raise UnfoldedError("A slot has its own errors in H. Use study.csi=estimated.")
        self.comb = math.ceil(link.system.users / len(PILOT_SYMBOLS))
        if subcarriers < self.comb:
            raise UnfoldedError(
                f"{subcarriers} subcarriers cannot hold the pilots of {link.system.users} users. "
                f"Set study.subcarriers to {self.comb} or more."
            )
        self.link, self.channel, self.spacing, self.speed = link, link.channel, spacing, speed
        self.frequencies = spacing * (torch.arange(subcarriers) - subcarriers // 2)
        self.energy = torch.as_tensor(link.qam.energy).cpu().expand(link.system.users)
        self.delay_spread = delay_spread
        self._filters: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    @property
    def entries(self) -> int:
        """About how many numbers a `Transmission` holds."""
        system, times = self.link.system, SYMBOLS if self.speed else 1
        return len(self.frequencies) * system.antennas * (times * system.users + 2 * SYMBOLS)

    @property
    def data_symbols(self) -> int:
        """The number of data symbols that each user sends in a slot."""
        return len(self.frequencies) * len(DATA_SYMBOLS)

    @cached_property
    def pilots(self) -> Tensor:
        """What each user sends in the pilots' symbols, and else zeros: [symbols, F, U]."""
        values = torch.zeros(SYMBOLS, len(self.frequencies), len(self.energy))
        for user, energy in enumerate(self.energy.tolist()):
            values[(*self._place_of(user), user)] = math.sqrt(self.comb * energy)
        return values.to(torch.complex64)

    def _place_of(self, user: int) -> tuple[int, slice]:
        """The symbol and the subcarriers of a user's pilots."""
        offset, half = divmod(user, len(PILOT_SYMBOLS))
        return PILOT_SYMBOLS[half], slice(offset, None, self.comb)

    def drop(self, rng: torch.Generator) -> Tensor:
        """A new channel: [symbols or 1, F, B, U]."""
        timing = (
            (SYMBOLS, self.spacing / (1 + CYCLIC_PREFIX), self.speed / 3.6) if self.speed else ()
        )
        h = self.channel.response(self.link.system, self.frequencies, rng, *timing)
        return h * self.link.gains(torch.ones(1, 1, len(self.energy), dtype=torch.bool), rng)

    def send(self, symbols: Tensor, rng: torch.Generator, h: Tensor | None = None) -> Transmission:
        """Send one slot.

        Args:
            symbols: [data symbols, U], subcarrier by subcarrier in each OFDM symbol.
            rng: The source of random numbers.
            h: The channel, [symbols or 1, F, B, U]. By default, a new drop.

        Returns:
            The transmission.
        """
        h = self.drop(rng) if h is None else h
        x = symbols.cpu().unflatten(0, (len(DATA_SYMBOLS), -1))
        noise, impairments = normal((h.shape[1], SYMBOLS, h.shape[2]), rng), self.link.impairments
        noise = impairments.interfered(noise, rng).transpose(0, 1)
        return Transmission(h, x, noise, impairments.transmitted(x, self.link.qam, rng)[0])

    def receive(
        self, sent: Transmission, snr_db: float, estimated: bool, interpolated: bool = False
    ) -> Reception:
        """Receive a slot at an SNR.

        An estimate comes with its true mean squared error over the antennas, since a filter's
        expectation is far too small on drops that do not fit its profile.

        Args:
            sent: The transmission.
            snr_db: Σ Es/N0 over the users, in dB.
            estimated: Whether the receiver estimates H from the pilots, instead of knowing it.
            interpolated: Whether that estimate uses measured covariances, not the Wiener filter.

        Returns:
            What the receiver has.
        """
        n0, h = self.energy.sum() / 10 ** (snr_db / 10), sent.h
        r, errors = n0.sqrt() * sent.noise, torch.zeros(1, *sent.x.shape[1:])
        on_air, expected = self.pilots.clone(), errors[0]
        on_air[DATA_SYMBOLS] = sent.on_air
        if len(h) == 1:
            r += (on_air.transpose(0, 1) @ h[0].mT).transpose(0, 1)
        else:
            r += (h @ on_air[..., None])[..., 0]
        if estimated:
            wiener, expected = self._wiener(r, float(n0))
            h = self._interpolate(r, float(n0)) if interpolated else wiener[None]
            errors = power(h - sent.h).mean(2)
        told = n0 * self.link.impairments.n0_factor
        return Reception(*(x.to(self.link.device) for x in (r, h, told, errors, sent.x, expected)))

    def _at_pilots(self, r: Tensor, n0: float, user: int) -> tuple[Tensor, float]:
        """A user's h at its pilots [pilots, B], and the variance of the noise on that."""
        energy = self.comb * float(self.energy[user])
        return r[self._place_of(user)] / math.sqrt(energy), n0 / energy

    def _wiener(self, r: Tensor, n0: float) -> tuple[Tensor, Tensor]:
        """H [F, B, U], which is taken to hold for the whole slot, and its expected error [F, U]."""
        columns, errors = [], []
        for user in range(len(self.energy)):
            seen, variance = self._at_pilots(r, n0, user)
            values, analysis, synthesis = self._filter(self._place_of(user)[1].start)
            columns.append(synthesis @ (analysis @ seen.to(analysis) / (values + variance)))
            errors.append(1 - (power(synthesis) / (values.T + variance)).sum(1))
        return torch.stack(columns, -1).to(r), torch.stack(errors, -1).clamp(min=1e-9).float()

    def _interpolate(self, r: Tensor, n0: float) -> Tensor:
        """H [symbols or 1, F, B, U]."""
        columns = []
        for user in range(len(self.energy)):
            seen, variance = self._at_pilots(r, n0, user)
            columns.append(self.interpolator(seen, *self._place_of(user), variance))
        return torch.stack(columns, -1)

    @cached_property
    def interpolator(self) -> Interpolator:
        """For the covariances of drops from the training stream."""
        rngs = (self.link.rng(Stream.TRAIN, "covariances", n) for n in range(COVARIANCE_DROPS))
        return Interpolator(Covariances.measured(map(self.drop, rngs)))

    def _filter(self, offset: int) -> tuple[Tensor, Tensor, Tensor]:
        """The Wiener filter of a comb in the eigenvectors of its pilots, which serve any noise."""
        if offset not in self._filters:
            apart = (self.frequencies[:, None] - self.frequencies[offset :: self.comb]).double()
            correlation = 1 / (1 + 2j * math.pi * self.delay_spread * apart)
            values, vectors = torch.linalg.eigh(correlation[offset :: self.comb])
            self._filters[offset] = values.clamp(min=0)[:, None], vectors.mH, correlation @ vectors
        return self._filters[offset]
