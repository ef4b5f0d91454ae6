"""An uplink slot on a frequency-selective channel, with Sionna's grid, pilots and estimator."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError
from unfolded.link.channel import Channel, Observation
from unfolded.link.simulation import Link
from unfolded.link.streams import normal
from unfolded.link.tr38901 import UMi, sionna_seed

SYMBOLS, PILOT_SYMBOLS = 14, (2, 11)
DATA_SYMBOLS = [i for i in range(SYMBOLS) if i not in PILOT_SYMBOLS]


class Transmission(NamedTuple):
    h: Tensor  # [F, B, U], the same in all symbols
    x: Tensor  # [F, data symbols, U]
    signal: Tensor  # [F, symbols, B]
    noise: Tensor  # Likewise, of unit variance


class Slot:
    """14 OFDM symbols on so many `subcarriers`, `spacing` Hz apart.

    In two of the symbols, each user has a pilot on every U-th subcarrier, with U times the power.
    """

    def __init__(self, link: Link, subcarriers: int, spacing: float) -> None:
        if not isinstance(link.model, UMi):
            raise UnfoldedError("A slot needs delays. Use channel=umi or channel=uma.")
        if link.model.estimation_error:
            raise UnfoldedError("A slot has its own channel estimation. Use study.csi=estimated.")
        if subcarriers % (users := link.system.users):
            raise UnfoldedError(
                f"The pilots of {users} users do not fill {subcarriers} subcarriers. "
                f"Set study.subcarriers to a multiple of {users}."
            )
        self.link, self.model = link, link.model
        self.frequencies = spacing * (torch.arange(subcarriers) - subcarriers // 2)
        self.energy = torch.as_tensor(link.qam.energy).expand(users)
        with sionna_seed(0):
            from sionna.phy import ofdm

            place = {"precision": "single", "device": "cpu"}
            self.grid = ofdm.ResourceGrid(
                SYMBOLS,
                subcarriers,
                spacing,
                num_tx=users,
                pilot_pattern="kronecker",
                pilot_ofdm_symbol_indices=list(PILOT_SYMBOLS),
                **place,
            )
            self.mapper = ofdm.ResourceGridMapper(self.grid, **place)
            self.estimator = ofdm.LSChannelEstimator(self.grid, "lin_time_avg", **place)

    @property
    def data_symbols(self) -> int:
        return len(self.frequencies) * len(DATA_SYMBOLS)

    def send(self, symbols: Tensor, rng: torch.Generator) -> Transmission:
        """Send [data symbols, U], subcarrier by subcarrier in each OFDM symbol, on a new drop."""
        h = self.model.response(self.link.system, self.frequencies, rng)
        h = h * self.link.gains(torch.ones(1, 1, len(self.energy), dtype=torch.bool), rng)
        amplitudes, symbols = self.energy.sqrt(), symbols.cpu()
        grid = self.mapper((symbols / amplitudes).T[None, :, None])[0, :, 0].permute(2, 1, 0)
        signal = (grid * amplitudes) @ h.mT
        x = symbols.unflatten(0, (len(DATA_SYMBOLS), -1)).transpose(0, 1)
        return Transmission(h, x, signal, normal(signal.shape, rng))

    def observe(self, sent: Transmission, snr_db: float, estimated: bool) -> Observation:
        """The data symbols, with a channel for each subcarrier. Its error counts as noise."""
        n0 = self.energy.sum() / 10 ** (snr_db / 10)
        r, h = sent.signal + n0.sqrt() * sent.noise, sent.h
        if estimated:
            estimate, errors = self.estimator(r.permute(2, 1, 0)[None, None], n0)
            # Both are the same in all symbols, and the errors on all antennas too.
            h = estimate[0, 0, :, :, 0, 0].permute(2, 0, 1) / self.energy.sqrt()
            n0 = n0 + errors.expand(estimate.shape)[0, 0, 0, :, 0, 0].sum(0)[:, None, None]
        h, r, n0, x = (t.to(self.link.device) for t in (h, r[:, DATA_SYMBOLS], n0, sent.x))
        return Observation.of(Channel(h.contiguous()), r, n0, x)
