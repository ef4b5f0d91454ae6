"""PS-ADMM's golden vectors. models/ps_admm/fixed_point/README.md specifies the files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from unfolded.errors import UnfoldedError, warn
from unfolded.export.golden_files import Signal, link_for, observed, write_vectors
from unfolded.link.channel import Observation
from unfolded.models import registry
from unfolded.models.integers import Arithmetic, Format
from unfolded.models.ps_admm.fixed_point import integer
from unfolded.models.ps_admm.fixed_point.detector import BitTruePSADMM
from unfolded.models.ps_admm.fixed_point.factors import FILTER_EXTRA_BITS, Factorization
from unfolded.system import System
from unfolded.tables.table import Table

MAX_WORDS = 2**26
SHIFT, INDEX = Format(8, 0), Format(16, 0)
TOLERATED_SATURATION = 0.01
SPOILING = ("matched", "gap", "correction", "x0", "dual")  # Their saturation harms later layers.
MATRIX = "user, other user, part"


def write_golden(
    table: Table,
    system: System,
    folder: Path,
    vectors: int,
    word_length: int,
    seed: int,
    snr_db: float,
    overwrite: bool,
) -> None:
    """Write a hex file for each signal and factor, the link in floating point, and a manifest.

    Args:
        table: A table of PS-ADMM.
        system: The sizes and the order. It may have fewer users than the table.
        folder: Where the files go.
        vectors: The number of vectors. Each is sent over another Rayleigh channel.
        word_length: The number of bits in a word, from 6 to 16.
        seed: It determines the channels, the symbols and the noise.
        snr_db: The SNR in dB.
        overwrite: Whether the files may exist.
    """
    matrices = len(set(table.rho[1:])) + 3
    words = 2 * system.users * (matrices * system.users + 5 * table.layers + system.antennas)
    link = link_for(system, vectors, seed, snr_db, MAX_WORDS // words)
    detector = registry.model_for(table).bit_true(table, system.qam, word_length)
    if not isinstance(detector, BitTruePSADMM):
        raise UnfoldedError(
            "The table's class has a bit_true of its own. Take its vectors from it."
        )
    seen, a = observed(link, vectors, snr_db), detector.arithmetic
    parts = [dict(_signals(*inputs, detector)) for inputs in detector.inputs(seen)]
    signals = {
        name: (torch.cat([part[name][0] for part in parts]), format, f"vector{axes and ', '}{axes}")
        for name, (_, format, axes) in parts[0].items()
    }
    signals["coupling_index"] = _coupling_index(table.rho[1:].tolist()), INDEX, "layer from 2"
    _warn_of_saturation(a)
    others = {"link.txt": _link_text(seen, system, table.layers)}
    write_vectors(folder, signals, a.formats, table, link, vectors, snr_db, overwrite, others)


def _coupling_index(rho: list[float]) -> Tensor:
    """Numbers the distinct ρ in the order in which they first occur."""
    distinct = list(dict.fromkeys(rho))
    return torch.tensor([distinct.index(value) for value in rho], dtype=torch.int64)


def _signals(
    matched: Tensor, factorization: Factorization, detector: BitTruePSADMM
) -> Iterator[tuple[str, Signal]]:
    """The inputs and the results of some vectors, whose axis comes first and is not named."""
    a, layers, c = detector.arithmetic, factorization.layers(), factorization.demapper(detector.qam)
    f, bits = a.formats, a.formats.x0.bits
    by_rho = dict(zip(factorization.first_layers[1:], layers[1:], strict=True))
    first = layers[0].matrix
    none = integer.Factor(first.codes[:, None][:, :0], first.shift[:, None][:, :0])
    factors = {
        "filter": (first, MATRIX),
        "coupling": (
            _stacked([x.matrix for x in by_rho.values()]) if by_rho else none,
            f"coupling, {MATRIX}",
        ),
        "reach": (_stacked([layer.reach for layer in layers]), "layer"),
        "gain": (_stacked([_stacked(layer.gains) for layer in layers]), "layer, plane"),
        "step": (_stacked([layer.step for layer in layers]), "layer"),
        **{name: (getattr(c, name), "") for name in c._fields if name.endswith("_weight")},
        **{name: (getattr(c, name), MATRIX) for name in c._fields if name.endswith("_filter")},
    }
    yield "matched", (matched[:, 0], f.matched, "user, part")
    for name, (factor, axes) in factors.items():
        format = Format(bits + FILTER_EXTRA_BITS * (name == "filter"), 0)
        yield name, (factor.codes.int(), format, axes)
        yield f"{name}_shift", (factor.shift, SHIFT, axes.replace(MATRIX, "user"))
    yield "least_variance", (c.least_variance, f.variance, "user")

    states = list(integer.layers(matched, layers, a))
    for name in states[0]:
        codes = torch.cat([state[name] for state in states], 1)
        yield name, (codes, getattr(f, "x0" if name == "s" else name), "layer, user, part")
    for name, codes in integer.demap(states[-1], c, a, detector.qam.planes).items():
        axes = {"precision": "user", "llr": "user, bit"}.get(name, "user, part")
        yield name, (codes[:, 0], getattr(f, name), axes)


def _stacked(factors: Sequence[integer.Factor]) -> integer.Factor:
    """Along a new axis after that of the vectors."""
    return integer.Factor(*(torch.stack(part, 1) for part in zip(*factors, strict=True)))


def _link_text(seen: Observation, system: System, layers: int) -> str:
    """The sizes, and then a line with each vector's H, r and N0 in the units of the link."""
    scale = seen.channel.scale
    parts = [torch.view_as_real(x * scale) for x in (seen.channel.h, seen.r)]
    rows = torch.cat([x.flatten(1) for x in (*parts, seen.n0 * scale**2)], dim=1)
    lines = [" ".join(f"{number:.9g}" for number in row.tolist()) for row in rows]
    return "\n".join([f"{system.antennas} {system.users} {system.qam} {layers}", *lines, ""])


def _warn_of_saturation(a: Arithmetic) -> None:
    saturated = a.saturations()
    if saturated[name := max(SPOILING, key=saturated.__getitem__)] > TOLERATED_SATURATION:
        warn(
            f"{saturated[name]:.0%} of the values of {name} saturate. The vectors are valid, but "
            "differ from floating point. Give an snr_db near that of the table's training."
        )
