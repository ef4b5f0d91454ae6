"""A few numbers that show whether a user's class still computes what its table was trained with.

A table holds a class's name and its numbers, but not its code. So it also records what the class
made of a fixed input, and that is computed again whenever the table gets a detector.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import QAM
from unfolded.link.tracing import full_precision
from unfolded.tables.table import Table

SECTION = "fingerprint"
SNRS_DB = np.arange(0, 32, 4)  # One vector at each.
# Another machine rounds otherwise, which may even turn a decision inside a few vectors.
TOLERANCE, TOLERATED_VECTORS = 2e-3, 2

# From the fixed input, which it may move to its device, to outputs of the shape [C, ...].
Run = Callable[[Observation, QAM], Sequence[Tensor]]


def added(table: Table, run: Run, cls: type) -> Table:
    """Record what a class computes with a table.

    Args:
        table: The table.
        run: Runs the class on the fixed input.
        cls: The class, whose name is recorded.

    Returns:
        A copy with the fingerprint. It has none if the outputs are random, or if `run` fails.
    """
    first, second = (_measured(table, run, seed) for seed in (0, 1))
    extra = {name: section for name, section in table.extra.items() if name != SECTION}
    if first is not None and second is not None and _agree(first, second):
        about = {"class": cls.__qualname__, "module": cls.__module__, "checksum": checksum(table)}
        extra[SECTION] = about | {"outputs": [float(f"{value:.6g}") for value in first]}
    return replace(table, extra=extra)


def of(table: Table) -> dict[str, Any]:
    """Return the table's section `fingerprint`, which is empty if it has none."""
    section = table.extra.get(SECTION)
    return section if isinstance(section, dict) else {}


def applies(table: Table) -> bool:
    """Return whether the table has a fingerprint, and still has the numbers it was made with."""
    return "outputs" in of(table) and of(table).get("checksum") == checksum(table)


def mismatch(table: Table, run: Run, cls: type) -> str | None:
    """Compare what a class computes with what a table records.

    Args:
        table: The table.
        run: Runs the class on the fixed input.
        cls: The class, which the message names.

    Returns:
        A message for the user, or None if the outputs agree or no fingerprint applies.
    """
    if not applies(table):
        return None
    found = _measured(table, run, 0)
    if found is not None and _agree(found, of(table)["outputs"]):
        return None
    name = f"{cls.__module__}.{cls.__qualname__}"
    recorded = f"{of(table).get('module')}.{of(table).get('class')}"
    return (
        f"{name} does not give the outputs that {'it' if recorded == name else recorded} gave when "
        "this table was made. Likely causes: the class was edited or defined again; another class "
        "has the same name; or the object held something that its constructor does not make again, "
        "such as a submodule that was swapped, or a tensor that is neither a parameter nor a "
        "buffer. "
        "Use the class as it was, and pass it as model=, or make such changes in the constructor. "
        f'To run the changed class on purpose, delete "{SECTION}" from the table\'s extra sections.'
    )


def differ(table: Table, other: Table) -> bool:
    """Return whether two tables both have fingerprints, and those disagree."""
    ours, theirs = of(table).get("outputs"), of(other).get("outputs")
    return bool(ours and theirs) and not _agree(np.array(ours), theirs)


def _measured(table: Table, run: Run, seed: int) -> np.ndarray | None:
    """A weighted sum of all outputs, for each vector."""
    rng = np.random.RandomState(0)  # NumPy keeps this generator's numbers for good.
    qam, count = QAM(table.qam or 16), len(SNRS_DB)
    users = table.users or min(table.antennas or 4, 4)
    antennas = table.antennas or 2 * users

    def normal(*shape: int) -> Tensor:
        return torch.tensor(rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5).to(torch.complex64)

    h, n0 = normal(count, antennas, users), users * qam.energy / 10 ** (SNRS_DB / 10)
    x = qam.modulate(torch.tensor(rng.randint(2, size=(count, 1, users, 2 * qam.planes))))
    noise = torch.tensor(n0).float()[:, None, None]
    r = x.to(h) @ h.mT + noise.sqrt() * normal(count, 1, antennas)
    with torch.no_grad(), torch.random.fork_rng(devices=[]), full_precision(r):
        torch.default_generator.manual_seed(seed)
        try:
            outputs = run(Observation.of(Channel(h), r, noise), qam)
        except Exception:  # A user's code may refuse this input in any way.
            return None
    parts = [torch.view_as_real(y.resolve_conj()) if y.is_complex() else y for y in outputs]
    rows = torch.cat([part.flatten(1).cpu().double() for part in parts], 1).nan_to_num(0, 0, 0)
    return rows.numpy() @ rng.normal(size=rows.shape[1])


def _agree(found: np.ndarray, recorded: Any) -> bool:
    try:
        errors = abs(found - np.array(recorded, float).reshape(found.shape))
    except (TypeError, ValueError):
        return False
    return int((errors > TOLERANCE * abs(found).mean()).sum()) <= TOLERATED_VECTORS


def checksum(table: Table) -> int:
    """Return the CRC-32 of a network's weights, or else of all the table's numbers.

    The numbers are rounded to single precision first, since some file formats round them.
    """
    total, arrays = 0, dict(table.weights or table.parameters)
    if table.readout:  # PS-ADMM keeps its demapper apart.
        quiet = table.extra.get("quiet_readout", {})
        arrays["readout"] = np.array([*astuple(table.readout), *map(quiet.get, sorted(quiet))])
    for name in sorted(arrays):
        single = np.complex64 if arrays[name].dtype.kind == "c" else np.float32
        total = zlib.crc32(np.ascontiguousarray(arrays[name], single).tobytes(), total)
    return total
