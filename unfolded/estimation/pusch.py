"""Sionna's 5G uplink shared channel (PUSCH) over TDL channels, with the faults of real links."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import require_sionna
from unfolded.link.streams import normal
from unfolded.link.tr38901 import sionna_seed

CARRIER, SYMBOLS, CYCLIC_PREFIX = 3.5e9, 14, 1 / 14
PLACE: dict[str, Any] = {"precision": "single", "device": "cpu"}


class Slots(NamedTuple):
    """Some slots before the noise is added, in Sionna's axes."""

    bits: Tensor  # [slots, users, transport block]
    signal: Tensor  # [slots, 1, B, symbols, subcarriers]
    noise: Tensor  # Likewise, for an N0 of 1, with any interferer.


@dataclass(frozen=True)
class Pusch:
    """By default 8x4 on 4 resource blocks, with 64-QAM, two DMRS symbols and TDL-B at 3 km/h.

    Attributes:
        snr_db: A little above the SNR that LMMSE needs. It is one user's, on one antenna.
        mcs: The index, and the table of 3GPP TS 38.214 that it belongs to.
        dmrs: The type, the length, and the number of additional positions.
        spacing: Of the subcarriers, in Hz.
        speed: In km/h.
        correlation: Between neighbouring antennas.
        frequency_offset: In Hz. The users take it with alternating signs.
        delay: Of the first user, in seconds. A negative one is early.
        strong_db: The power of the first user over the others'.
        evm: The RMS error of each transmitter's symbols.
        phase_noise: The deviation of each user's phase in each symbol, in degrees.
        interferer_db: The power of another cell's user over N0.
        interfered: The resource blocks and the symbols that this user sends on, from the first.
        n0_error_db: The N0 that the receiver is told, over the true one.
        bundle: So many subcarriers share a random precoder over two antenna ports.
    """

    snr_db: float
    antennas: int = 8
    users: int = 4
    layers: int = 1
    resource_blocks: int = 4
    mcs: tuple[int, int] = (22, 1)
    dmrs: tuple[int, int, int] = (1, 1, 1)
    spacing: float = 30e3
    delay_spread: float = 100e-9
    speed: float = 3.0
    correlation: float = 0.0
    frequency_offset: float = 0.0
    delay: float = 0.0
    strong_db: float = 0.0
    evm: float = 0.0
    phase_noise: float = 0.0
    interferer_db: float | None = None
    interfered: tuple[int, int] = (275, SYMBOLS)
    n0_error_db: float = 0.0
    bundle: int | None = None

    @cached_property
    def transmitter(self) -> Any:
        """Sionna's `PUSCHTransmitter`."""
        require_sionna()
        with sionna_seed(0):
            from sionna.phy import nr

            configs = [self._config(nr.PUSCHConfig(), user) for user in range(self.users)]
            return nr.PUSCHTransmitter(configs, **PLACE)

    @property
    def bits_per_symbol(self) -> int:
        """The number of bits in a symbol, which follows from `mcs`."""
        return int(self.transmitter._num_bits_per_symbol)

    @property
    def grid(self) -> tuple[Any, Any]:
        """Sionna's `ResourceGrid` and `StreamManagement`."""
        grid = self.transmitter.resource_grid
        from sionna.phy.mimo import StreamManagement

        return grid, StreamManagement(np.ones((1, self.users), int), self.layers)

    def receiver(self, detector: Any = None) -> Any:
        """Sionna's `PUSCHReceiver`, by default with its LMMSE detector."""
        transmitter = self.transmitter
        from sionna.phy.nr import PUSCHReceiver

        return PUSCHReceiver(transmitter, mimo_detector=detector, **PLACE)

    def draw(self, slots: int, rng: torch.Generator) -> Slots:
        """Draw so many `slots`, with their bits, channels and unit noise, determined by `rng`."""
        with sionna_seed(int(torch.randint(2**62, (), generator=rng))):
            x, bits = self.transmitter(slots)
            h = torch.stack([self._channel(slots, rng) for _ in range(self.users * self.layers)], 2)
            other = self._fading(slots) * normal(h[:, :1, 0].shape, rng)
        h, x = h.unflatten(2, (self.users, self.layers)), self._impaired(x, rng)
        signal, noise = (h * x[:, None]).sum((2, 3)), normal(other.shape, rng)
        if self.interferer_db is not None:
            where = ..., slice(self.interfered[1]), slice(12 * self.interfered[0])
            noise[where] += 10 ** (self.interferer_db / 20) * other[where]
        return Slots(bits, signal[:, None], noise[:, None])

    def receive(self, slots: Slots, snr_db: float) -> tuple[Tensor, Tensor]:
        """Add the noise.

        Args:
            slots: What `draw` returns.
            snr_db: One user's SNR on one antenna, in dB.

        Returns:
            The grids [slots, 1, B, symbols, subcarriers], and the N0 that the receiver is told.
        """
        n0 = torch.tensor(10 ** (-snr_db / 10))
        return slots.signal + n0.sqrt() * slots.noise, n0 * 10 ** (self.n0_error_db / 10)

    def _config(self, config: Any, user: int) -> Any:
        carrier, dmrs = config.carrier, config.dmrs
        carrier.subcarrier_spacing, carrier.n_size_grid = self.spacing / 1e3, self.resource_blocks
        config.num_antenna_ports = config.num_layers = self.layers
        config.n_rnti = user + 1
        config.tb.mcs_index, config.tb.mcs_table = self.mcs
        dmrs.config_type, dmrs.length, dmrs.additional_position = self.dmrs
        dmrs.num_cdm_groups_without_data = 1 + dmrs.config_type
        dmrs.dmrs_port_set = list(range(user * self.layers, (user + 1) * self.layers))
        return config

    def _fading(self, slots: int) -> Tensor:
        """[slots, B, symbols, subcarriers], from one antenna port."""
        from sionna.phy.channel import cir_to_ofdm_channel, tr38901

        keys = PLACE | {"num_rx_ant": self.antennas}
        keys["min_speed"] = keys["max_speed"] = self.speed / 3.6
        model = tr38901.TDL("B", self.delay_spread, CARRIER, **keys)
        paths = model(slots, SYMBOLS, self.spacing / (1 + CYCLIC_PREFIX))
        h = cir_to_ofdm_channel(self._frequencies, *paths)[:, 0, :, 0, 0]
        index = torch.arange(self.antennas)
        root = torch.linalg.cholesky(self.correlation ** (index[:, None] - index).abs().float())
        return torch.einsum("ab,nbtf->natf", root.to(h), h)

    def _channel(self, slots: int, rng: torch.Generator) -> Tensor:
        """One stream's, through its precoders."""
        if self.bundle is None:
            return self._fading(slots)
        bundles = torch.arange(len(self._frequencies)) // self.bundle
        quarters = torch.randint(4, (slots, 1, 1, int(bundles[-1]) + 1), generator=rng)
        return (self._fading(slots) + 1j ** quarters[..., bundles] * self._fading(slots)) / 2**0.5

    @property
    def _frequencies(self) -> Tensor:
        width = 12 * self.resource_blocks
        return self.spacing * (torch.arange(width) - width // 2)

    def _impaired(self, x: Tensor, rng: torch.Generator) -> Tensor:
        """What the users put on the air for x [slots, users, layers, symbols, subcarriers]."""
        x = x + self.evm * x.abs() * normal(x.shape, rng)
        phases = torch.randn((*x.shape[:2], 1, SYMBOLS, 1), generator=rng)
        x = x * torch.exp(1j * math.radians(self.phase_noise) * phases)
        turn = torch.exp(-2j * math.pi * self.delay * self._frequencies)
        x[:, 0] *= 10 ** (self.strong_db / 20) * turn
        # The offset acts on the samples, so it also leaks into the neighbouring subcarriers.
        width = x.shape[-1]
        times = (1 + CYCLIC_PREFIX) * torch.arange(SYMBOLS)[:, None] + torch.arange(width) / width
        offsets = self.frequency_offset * (-1) ** torch.arange(self.users).view(-1, 1, 1, 1)
        turn = torch.exp(2j * math.pi * offsets * times / self.spacing)
        return torch.fft.fft(torch.fft.ifft(x) * turn)


QPSK, QAM16, QAM256 = (6, 1), (14, 1), (22, 2)
LINKS = {
    "plain": Pusch(15),
    "one_dmrs": Pusch(21, mcs=QAM256, dmrs=(1, 1, 0)),
    "offset_400": Pusch(15, frequency_offset=400),
    "offset_900": Pusch(20, frequency_offset=900),
    "120_kmh": Pusch(10, mcs=QAM16, spacing=15e3, speed=120),
    "offset_1700": Pusch(10, mcs=QAM16, dmrs=(1, 1, 3), frequency_offset=1700),
    "300_kmh": Pusch(13, 4, 2, mcs=QAM16, dmrs=(1, 1, 3), spacing=15e3, speed=300),
    "correlated": Pusch(22, antennas=2, users=2, mcs=QAM16, correlation=0.9),
    "evm": Pusch(10, mcs=QAM16, evm=0.08, strong_db=20),
    "phase_noise": Pusch(16, phase_noise=2),
    "early": Pusch(5, antennas=4, users=1, mcs=QAM16, delay=-2e-6),
    "late": Pusch(10, mcs=QAM16, delay=2e-6),
    "subbands": Pusch(15, resource_blocks=8, bundle=24),
    "interferer_10": Pusch(14, mcs=QAM16, interferer_db=10),
    "interferer_20": Pusch(22, mcs=QAM16, interferer_db=20),
    "narrow_interferer": Pusch(18, mcs=QAM16, interferer_db=20, interfered=(1, SYMBOLS)),
    "short_interferer": Pusch(18, mcs=QAM16, interferer_db=20, interfered=(4, 4)),
    "dmrs_type_2": Pusch(18, users=6, dmrs=(2, 1, 1)),
    "double_dmrs": Pusch(12, antennas=16, users=8, dmrs=(1, 2, 0)),
    "two_layers": Pusch(15, users=2, layers=2),
    "one_block": Pusch(14, resource_blocks=1),
    "one_user": Pusch(10, antennas=1, users=1, mcs=QPSK),
    "64_antennas": Pusch(4, antennas=64),
    "long_delays": Pusch(8, mcs=QAM16, delay_spread=600e-9),
    "n0_too_large": Pusch(17, n0_error_db=10),
    "n0_too_small": Pusch(17, n0_error_db=-10),
}
