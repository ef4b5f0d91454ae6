"""Uplink channels of 3GPP TR 38.901, drawn by Sionna."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfolded.errors import check_choice, check_range, require_sionna
from unfolded.link.models import ChannelModel, unit_power
from unfolded.link.streams import Stream, generator
from unfolded.system import System

LINKS_PER_CALL = 2**13  # Antenna-user pairs. Sionna holds some 500 rays for each.
POOL_DROPS, POOL_USERS = 256, 16


@dataclass(kw_only=True)
class UMi(ChannelModel):
    """Urban micro: one subcarrier of a fresh drop in one sector, without path loss or shadowing.

    The base station has a near-square panel, dual-polarised if `antennas` is even. Drops are slow
    to draw, so training and validation each draw one pool of users and schedule them at random.

    Attributes:
        carrier_frequency: In Hz.
        normalize: What gets a mean power of one: each "matrix", or each "user".
    """

    kind = "umi"
    vectors_per_channel = 128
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
        h = _drops(self.kind, self.carrier_frequency, len(index), antennas, users, _seed(rng))
        return unit_power(h, self.normalize)

    def sample(
        self, index: Tensor, system: System, stream: Stream, rng: torch.Generator, seed: int
    ) -> Tensor:
        if stream == Stream.TEST:
            return super().sample(index, system, stream, rng, seed)
        pool_seed = _seed(generator(seed, stream, "users"))
        drops = _drops(
            self.kind, self.carrier_frequency, POOL_DROPS, system.antennas, POOL_USERS, pool_seed
        )
        pool = drops.mT.flatten(0, 1)
        per_shuffle = len(pool) // system.users
        shuffles = [
            torch.randperm(len(pool), generator=rng)[: per_shuffle * system.users]
            for _ in range(math.ceil(len(index) / per_shuffle))
        ]
        schedule = torch.cat(shuffles).view(-1, system.users)[: len(index)]
        return unit_power(pool[schedule].mT.contiguous(), self.normalize)

    def response(
        self,
        system: System,
        frequencies: Tensor,
        rng: torch.Generator,
        times: int = 1,
        rate: float = 1.0,
        speed: float = 0.0,
    ) -> Tensor:
        """Draw one drop's channel over frequency and time.

        Args:
            system: The sizes B and U.
            frequencies: The offsets from the carrier in Hz, [F].
            rng: The source of random numbers.
            times: The number of samples in time.
            rate: The sampling rate in Hz.
            speed: The users' speed in m/s.

        Returns:
            complex64 [times, F, B, U], with a mean power of one over all times and frequencies.
        """
        sizes = 1, system.antennas, system.users
        with sionna_seed(_seed(rng)):
            gains, delays = _paths(self.kind, self.carrier_frequency, *sizes, times, rate, speed)
        turns = torch.exp(-2j * math.pi * frequencies[:, None, None] * delays[0])
        h = torch.einsum("bupt,fup->tfbu", gains[0].unflatten(-1, (-1, times)), turns)
        return unit_power(h.flatten(0, 2)[None], self.normalize).view(h.shape)


@dataclass(kw_only=True)
class UMa(UMi):
    """Urban macro, otherwise as `UMi`."""

    kind = "uma"


@contextmanager
def sionna_seed(seed: int) -> Iterator[None]:
    """Seed Sionna for a while, and then give it and torch back the generators that they had."""
    with torch.random.fork_rng():
        from sionna.phy import config

        before = dict(vars(config))
        config._torch_rngs = dict(config._torch_rngs)
        try:
            config.seed = seed
            yield
        finally:
            vars(config).update(before)


def _seed(rng: torch.Generator) -> int:
    return int(torch.randint(2**62, (), generator=rng))


@lru_cache(maxsize=256)
def _drops(kind: str, carrier: float, count: int, antennas: int, users: int, seed: int) -> Tensor:
    """The response at the carrier: [count, antennas, users]."""
    parts = torch.arange(count).split(max(1, LINKS_PER_CALL // (antennas * users)))
    with sionna_seed(seed):
        return torch.cat([_paths(kind, carrier, len(p), antennas, users)[0].sum(-1) for p in parts])


def _paths(
    kind: str,
    carrier: float,
    count: int,
    antennas: int,
    users: int,
    times: int = 1,
    rate: float = 1.0,
    speed: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """The gains [count, antennas, users, paths · times] and delays [count, users, paths]."""
    from sionna.phy.channel import gen_single_sector_topology, tr38901

    dual = antennas % 2 == 0
    sites = antennas // 2 if dual else antennas
    rows = max(r for r in range(1, math.isqrt(sites) + 1) if sites % r == 0)
    polarization = ("dual", "cross") if dual else ("single", "V")
    place: dict[str, Any] = {"precision": "single", "device": "cpu"}
    common = {"carrier_frequency": carrier, **place}
    model = {"umi": tr38901.UMi, "uma": tr38901.UMa}[kind](
        o2i_model="low",
        ut_array=tr38901.PanelArray(1, 1, "single", "V", "omni", **common),
        bs_array=tr38901.PanelArray(rows, sites // rows, *polarization, "38.901", **common),
        direction="uplink",
        enable_pathloss=False,
        enable_shadow_fading=False,
        **common,
    )
    moving = {"min_ut_velocity": speed, "max_ut_velocity": speed} if speed else {}
    model.set_topology(*gen_single_sector_topology(count, users, kind, **moving, **place))
    gains, delays = model(num_time_samples=times, sampling_frequency=rate)
    return gains.reshape(count, antennas, users, -1), delays.reshape(count, users, -1)
