"""An uplink slot on a frequency-selective channel, with pilots and an estimator for them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.channel import Channel, Observation
from unfolded.link.simulation import Link
from unfolded.link.streams import normal
from unfolded.link.tr38901 import UMi

SYMBOLS, PILOT_SYMBOLS = 14, (2, 11)
DATA_SYMBOLS = [i for i in range(SYMBOLS) if i not in PILOT_SYMBOLS]


class Transmission(NamedTuple):
    h: Tensor  # [F, B, U], the same in all symbols
    x: Tensor  # [F, data symbols, U]
    noise: Tensor  # [F, symbols, B], of unit variance


class Slot:
    """14 OFDM symbols on so many `subcarriers`, `spacing` Hz apart.

    Half of the users share each pilot symbol in a comb, each with a whole symbol's energy.
    The estimator is the Wiener filter for an exponential power profile with this `delay_spread`.
    """

    def __init__(self, link: Link, subcarriers: int, spacing: float, delay_spread: float) -> None:
        if not isinstance(link.model, UMi):
            raise UnfoldedError("A slot needs delays. Use channel=umi or channel=uma.")
        if link.model.estimation_error:
            raise UnfoldedError("A slot has its own channel estimation. Use study.csi=estimated.")
        self.comb = math.ceil(link.system.users / len(PILOT_SYMBOLS))
        if subcarriers < self.comb:
            raise UnfoldedError(
                f"{subcarriers} subcarriers cannot hold the pilots of {link.system.users} users. "
                f"Set study.subcarriers to {self.comb} or more."
            )
        self.link, self.model = link, link.model
        self.frequencies = spacing * (torch.arange(subcarriers) - subcarriers // 2)
        self.energy = torch.as_tensor(link.qam.energy).expand(link.system.users)
        apart = (self.frequencies[:, None] - self.frequencies).double()
        self.correlation = 1 / (1 + 2j * math.pi * delay_spread * apart)

    @property
    def data_symbols(self) -> int:
        return len(self.frequencies) * len(DATA_SYMBOLS)

    def send(self, symbols: Tensor, rng: torch.Generator) -> Transmission:
        """Send [data symbols, U], subcarrier by subcarrier in each OFDM symbol, on a new drop."""
        h = self.model.response(self.link.system, self.frequencies, rng)
        h = h * self.link.gains(torch.ones(1, 1, len(self.energy), dtype=torch.bool), rng)
        x = symbols.cpu().unflatten(0, (len(DATA_SYMBOLS), -1)).transpose(0, 1)
        return Transmission(h, x, normal((len(h), SYMBOLS, h.shape[1]), rng))

    def observe(self, sent: Transmission, snr_db: float, estimated: bool) -> Observation:
        """The data symbols, with a channel for each subcarrier. Its error counts as noise."""
        n0 = self.energy.sum() / 10 ** (snr_db / 10)
        r, h = sent.x @ sent.h.mT + n0.sqrt() * sent.noise[:, DATA_SYMBOLS], sent.h
        if estimated:
            h, errors = self.estimate(sent, float(n0))
            n0 = n0 + (errors @ self.energy)[:, None, None]
        h, r, n0, x = (t.to(self.link.device) for t in (h, r, n0, sent.x))
        return Observation.of(Channel(h.contiguous()), r, n0, x)

    def estimate(self, sent: Transmission, n0: float) -> tuple[Tensor, Tensor]:
        """H [F, B, U] from the pilots, and the variance [F, U] that the filter expects to miss."""
        columns, errors = [], []
        for user, energy in enumerate(self.energy.tolist()):
            offset, symbol = divmod(user, len(PILOT_SYMBOLS))
            pilots, variance = slice(offset, None, self.comb), n0 / (self.comb * energy)
            noise = sent.noise[pilots, PILOT_SYMBOLS[symbol]]
            seen = sent.h[pilots, :, user] + math.sqrt(variance) * noise
            covariance = self.correlation[pilots, pilots] + variance * torch.eye(len(seen))
            wiener = torch.linalg.solve(covariance, self.correlation[pilots]).mH
            columns.append(wiener.to(seen) @ seen)
            errors.append(1 - (wiener * self.correlation[pilots].T).sum(-1).real)
        return torch.stack(columns, dim=-1), torch.stack(errors, dim=-1).float().clamp(min=0)
