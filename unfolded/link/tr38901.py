"""Uplink channels of 3GPP TR 38.901, drawn by Sionna."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import check_choice, check_range, require_sionna
from unfolded.link.models import ChannelModel, unit_power
from unfolded.link.streams import Stream

LINKS_PER_CALL = 2**15  # Antenna-user pairs. Sionna holds some 500 rays for each.


@dataclass(kw_only=True)
class UMi(ChannelModel):
    """Urban micro: one subcarrier of a fresh drop in one sector, without path loss or shadowing.

    The base station has a near-square panel, dual-polarised if `antennas` is even.
    """

    kind = "umi"
    training_limit = 1024
    carrier_frequency: float = 3.5e9
    normalize: str = "user"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("channel.carrier_frequency", self.carrier_frequency, 0.5e9, 100e9)
        check_choice("channel.normalize", self.normalize, ("matrix", "user"))
        require_sionna()

    def draw(
        self, index: Tensor, antennas: int, users: int, stream: Stream, rng: torch.Generator
    ) -> Tensor:
        from sionna.phy import config

        with torch.random.fork_rng(devices=[]):  # Sionna's seed also resets torch's.
            config.seed = int(torch.randint(2**62, (), generator=rng))
            parts = index.split(max(1, LINKS_PER_CALL // (antennas * users)))
            h = torch.cat([self._drop(len(part), antennas, users) for part in parts])
        return unit_power(h, self.normalize)

    def _drop(self, count: int, antennas: int, users: int) -> Tensor:
        from sionna.phy.channel import gen_single_sector_topology, tr38901

        dual = antennas % 2 == 0
        sites = antennas // 2 if dual else antennas
        rows = max(r for r in range(1, math.isqrt(sites) + 1) if sites % r == 0)
        polarization = ("dual", "cross") if dual else ("single", "V")
        common: dict[str, Any] = {"carrier_frequency": self.carrier_frequency, "device": "cpu"}
        model = {"umi": tr38901.UMi, "uma": tr38901.UMa}[self.kind](
            o2i_model="low",
            ut_array=tr38901.PanelArray(1, 1, "single", "V", "omni", **common),
            bs_array=tr38901.PanelArray(rows, sites // rows, *polarization, "38.901", **common),
            direction="uplink",
            enable_pathloss=False,
            enable_shadow_fading=False,
            **common,
        )
        model.set_topology(*gen_single_sector_topology(count, users, self.kind, device="cpu"))
        paths, _ = model(num_time_samples=1, sampling_frequency=1.0)
        return paths.sum(-2).reshape(count, antennas, users)  # The response at the carrier.


@dataclass(kw_only=True)
class UMa(UMi):
    """Urban macro, otherwise as `UMi`."""

    kind = "uma"
