"""Random systems on which learned detectors tend to fail."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from unfolded.link.impairments import EVM_LIMITS, Impairments
from unfolded.link.models import ChannelModel, Kronecker, Rayleigh, Rician, Twins
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream, generator
from unfolded.system import QAM_ORDERS, System

# The fewest and the most users of a system, and how often it has such a number.
SIZES = {(1, 4): 0.32, (5, 16): 0.42, (17, 48): 0.21, (64, 128): 0.05}
FREQUENT = {"silent_users": 2.5, "wrong_orders": 2.5, "evm": 1.5}  # Beside 1 for other impairments.


def awkward_link(seed: int, stream: Stream, number: int, system: System | None = None) -> Link:
    """Draw a system with a hard channel.

    It may have correlated antennas or users, twin users, line of sight, up to 60 dB of power
    spread, mixed orders, and users who are mostly idle.

    Args:
        seed: The run's seed.
        stream: Training, validation or test.
        number: Which of the stream's systems to draw.
        system: If given, the sizes and the order, so that only the channel model is drawn.

    Returns:
        The link.
    """
    rng = np.random.default_rng(generator(seed, stream, "awkward", number).initial_seed())
    channel, link_seed = _channel(rng), int(rng.integers(2**62))
    if system is not None:
        return Link(system, channel, link_seed)
    fewest, most = list(SIZES)[rng.choice(len(SIZES), p=list(SIZES.values()))]
    users = int(rng.integers(fewest, most + 1))
    antennas = min(max(users, 128), math.ceil(users * rng.choice([1, 1, 1.25, 1.5, 2, 4, 8])))
    kinds = min(users, rng.choice([1, 2, 4], p=[0.75, 0.15, 0.1]))
    orders = rng.choice(QAM_ORDERS, kinds, replace=False, p=[0.22, 0.3, 0.22, 0.18, 0.08]).tolist()
    idle = users >= 4 and rng.random() < (0.6 if users >= 64 else 0.15)
    counts = (int(rng.integers(1, users // 3 + 1)),) if idle else ()
    mixed = tuple(orders) if kinds > 1 else ()
    return Link(System(antennas, users, max(orders)), channel, link_seed, "cpu", mixed, counts)


def impaired_link(seed: int, stream: Stream, number: int, system: System | None = None) -> Link:
    """Draw a system with one impairment or two.

    The arguments are those of `awkward_link`. Half of the links keep its hard channel, and the
    others get a Kronecker channel.
    """
    rng = np.random.default_rng(generator(seed, stream, "impaired", number).initial_seed())
    link = awkward_link(int(rng.integers(2**62)), stream, number, system)
    if rng.random() < 0.5:
        link = replace(link, channel=Kronecker(correlation=float(rng.choice([0, 0.5, 0.9]))))
    order, users = link.system.qam, min(link.user_counts, default=link.system.users)
    choices: dict[str, Any] = {
        "evm": EVM_LIMITS[order],
        "phase_noise": round(0.45 / math.sqrt(order), 4),
        "interferer_db": float(rng.choice([5, 10, 20])),
        "n0_error_db": float(rng.choice([-10, -6, -3, 3, 6, 10])),
        "h_error": float(f"{10 ** rng.uniform(-1.5, 0) / order:.2g}"),
    }
    if users > 1:
        lost = 1 if rng.random() < 0.7 else max(1, users // 4)
        choices[str(rng.choice(["silent_users", "wrong_orders"]))] = lost
    weights = np.array([FREQUENT.get(name, 1.0) for name in choices])
    names = rng.choice(list(choices), 1 + (rng.random() < 0.2), False, weights / weights.sum())
    return replace(link, impairments=Impairments(**{name: choices[name] for name in names}))


def _channel(rng: np.random.Generator) -> ChannelModel:
    def correlation() -> float:
        return round(1 - 10 ** rng.uniform(-2, -0.3), 3)

    spread: Any = {"power_spread_db": float(rng.choice([0, 0, 0, 0, 10, 20, 40, 60]))}
    match rng.choice(["plain", "antennas", "users", "both", "twins", "sight"]):
        case "antennas":
            return Kronecker(correlation=correlation(), **spread)
        case "users":
            return Kronecker(correlation=0.0, user_correlation=correlation(), **spread)
        case "both":
            return Kronecker(correlation=correlation(), user_correlation=correlation(), **spread)
        case "twins":
            return Twins(distance=round(10 ** rng.uniform(-2.5, -0.5), 3), **spread)
        case "sight":
            return Rician(k_factor_db=round(rng.uniform(5, 40)), **spread)
    return Rayleigh(**spread)


def describe(link: Link) -> str:
    """Describe a link in one line, such as "32x8 16-QAM, twins distance=0.01"."""
    settings = link.channel.describe()
    words = [settings.pop("kind"), *(f"{key}={v:g}" for key, v in settings.items() if v)]
    system = f"{link.system.antennas}x{link.system.users} {link.sizes['qam']}-QAM"
    active = [f"{count} active" for count in link.user_counts]
    return ", ".join([system, *active, " ".join(words), *link.impairments.words()])
