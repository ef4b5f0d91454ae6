"""An uplink slot on a frequency-selective channel, with pilots and an estimator for them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.qam import power
from unfolded.link.simulation import Link
from unfolded.link.streams import normal
from unfolded.link.tr38901 import UMi

SYMBOLS, PILOT_SYMBOLS = 14, (2, 11)
DATA_SYMBOLS = [i for i in range(SYMBOLS) if i not in PILOT_SYMBOLS]
CYCLIC_PREFIX = 1 / 14  # As a share of a symbol without it.


class Transmission(NamedTuple):
    h: Tensor  # [symbols or 1, F, B, U]
    x: Tensor  # [data symbols, F, U]
    noise: Tensor  # [symbols, F, B], of unit variance, and any interferer
    on_air: Tensor  # x as impaired transmitters send it


class Reception(NamedTuple):
    """What a receiver has. Only a genie may look at the sent symbols `x`."""

    r: Tensor  # [symbols, F, B], with nothing but noise in the pilots' symbols
    h: Tensor  # [symbols or 1, F, B, U]
    n0: Tensor
    errors: Tensor  # The variance of the error in each user's h: [symbols or 1, F, U]
    x: Tensor


class Slot:
    """14 OFDM symbols on so many `subcarriers`, `spacing` Hz apart, from users at `speed` km/h.

    Half of the users share each pilot symbol in a comb, each with a whole symbol's energy.
    The estimator is the Wiener filter for an exponential power profile with this `delay_spread`.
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
        self.energy = torch.as_tensor(link.qam.energy).expand(link.system.users)
        self.delay_spread = delay_spread
        self._filters: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    @property
    def entries(self) -> int:
        """About how many numbers a `Transmission` holds."""
        system, times = self.link.system, SYMBOLS if self.speed else 1
        return len(self.frequencies) * system.antennas * (times * system.users + 2 * SYMBOLS)

    @property
    def data_symbols(self) -> int:
        return len(self.frequencies) * len(DATA_SYMBOLS)

    def send(self, symbols: Tensor, rng: torch.Generator) -> Transmission:
        """Send [data symbols, U], subcarrier by subcarrier in each OFDM symbol, on a new drop."""
        timing = (
            (SYMBOLS, self.spacing / (1 + CYCLIC_PREFIX), self.speed / 3.6) if self.speed else ()
        )
        h = self.channel.response(self.link.system, self.frequencies, rng, *timing)
        h = h * self.link.gains(torch.ones(1, 1, len(self.energy), dtype=torch.bool), rng)
        x = symbols.cpu().unflatten(0, (len(DATA_SYMBOLS), -1))
        noise, impairments = normal((h.shape[1], SYMBOLS, h.shape[2]), rng), self.link.impairments
        noise = impairments.interfered(noise, rng).transpose(0, 1)
        return Transmission(h, x, noise, impairments.transmitted(x, self.link.qam, rng)[0])

    def receive(self, sent: Transmission, snr_db: float, estimated: bool) -> Reception:
        """An estimate comes with its true mean squared error over the antennas.

        The filter's own expectation would be far too small on drops that do not fit its profile.
        """
        n0, h = self.energy.sum() / 10 ** (snr_db / 10), sent.h
        r, errors = n0.sqrt() * sent.noise, torch.zeros(1, *sent.x.shape[1:])
        if len(h) == 1:
            r[DATA_SYMBOLS] += (sent.on_air.transpose(0, 1) @ h[0].mT).transpose(0, 1)
        else:
            r[DATA_SYMBOLS] += (h[DATA_SYMBOLS] @ sent.on_air[..., None])[..., 0]
        if estimated:
            h = self.estimate(sent, float(n0))[None]
            errors = power(h - sent.h).mean(2)
        told = n0 * self.link.impairments.n0_factor
        return Reception(*(x.to(self.link.device) for x in (r, h, told, errors, sent.x)))

    def estimate(self, sent: Transmission, n0: float) -> Tensor:
        """H [F, B, U] from the pilots. It is taken to hold for the whole slot."""
        columns = []
        for user, energy in enumerate(self.energy.tolist()):
            offset, half = divmod(user, len(PILOT_SYMBOLS))
            pilots, symbol = slice(offset, None, self.comb), PILOT_SYMBOLS[half]
            variance = n0 / (self.comb * energy)
            true = sent.h[symbol % len(sent.h), pilots, :, user]
            seen = true + math.sqrt(variance) * sent.noise[symbol, pilots]
            values, analysis, synthesis = self._filter(offset)
            columns.append(synthesis @ (analysis @ seen.to(analysis) / (values + variance)))
        return torch.stack(columns, dim=-1).to(sent.h)

    def _filter(self, offset: int) -> tuple[Tensor, Tensor, Tensor]:
        """The Wiener filter of a comb in the eigenvectors of its pilots, which serve any noise."""
        if offset not in self._filters:
            apart = (self.frequencies[:, None] - self.frequencies[offset :: self.comb]).double()
            correlation = 1 / (1 + 2j * math.pi * self.delay_spread * apart)
            values, vectors = torch.linalg.eigh(correlation[offset :: self.comb])
            self._filters[offset] = values.clamp(min=0)[:, None], vectors.mH, correlation @ vectors
        return self._filters[offset]
