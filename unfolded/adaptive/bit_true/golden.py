"""Golden vectors of the bit-true model, as hex text for an RTL test bench."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded.adaptive.bit_true import integer, integer_guard
from unfolded.adaptive.bit_true.detector import BitTrue
from unfolded.errors import UnfoldedError
from unfolded.export.golden_files import Signal, link_for, observed, write_vectors
from unfolded.files import user_path
from unfolded.link.channel import Observation
from unfolded.runs import values
from unfolded.system import System
from unfolded.tables.table import Table

MAX_ENTRIES = 2**24
PLANES = integer.Format(4, 0)


def export_golden(
    tables: list[Table], wanted: dict[str, Any], config: dict[str, Any], overwrite: bool
) -> None:
    """Do the work of `unfolded-export golden=N`.

    Args:
        tables: The tables that were selected. There must be one, of the adaptive model.
        wanted: The sizes that the user gave, by name. The table supplies the others.
        config: The command's settings.
        overwrite: Whether the files may exist.
    """
    sizes = [wanted.get(name, getattr(tables[0], name)) for name in ("antennas", "users", "qam")]
    if len(tables) > 1 or tables[0].model != "adaptive" or None in sizes:
        raise UnfoldedError(
            "Golden vectors need one table, of PS-ADMM or the adaptive model, and its system. "
            "Pass, for example, model=adaptive antennas=64 users=16 qam=16."
        )
    folder = user_path(str(config["output"]))
    vectors, bits, seed = (
        values.whole(name, config[name]) for name in ("golden", "word_length", "seed")
    )
    snr_db = values.number("snr_db", config["snr_db"])
    write_golden(tables[0], System(*sizes), folder, vectors, bits, seed, snr_db, overwrite)
    print(f"Wrote the golden vectors to {folder}")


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
    """Write a hex file for each signal, and a manifest (README.md, "Test vectors").

    Args:
        table: An adaptive table with layers.
        system: The sizes and the order.
        folder: Where the files go.
        vectors: The number of vectors. Each is sent over another Rayleigh channel.
        word_length: The number of bits in a word, from 6 to 16.
        seed: It determines the channels, the symbols and the noise.
        snr_db: The SNR in dB.
        overwrite: Whether the files may exist.
    """
    link = link_for(system, vectors, seed, snr_db, MAX_ENTRIES // (system.antennas * system.users))
    detector = BitTrue(table, system.qam, word_length)
    seen, f = observed(link, vectors, snr_db), detector.arithmetic.formats
    inputs = detector.inputs(seen)
    states = integer.layers(inputs, detector.arithmetic)
    llrs = integer.llrs(states[-1]["t"], inputs, detector.arithmetic, 2 * system.planes)

    per_layer = {
        name: getattr(inputs, name)[:, :, 0].transpose(0, 1) for name in inputs._fields[2:7]
    }
    signals = {
        "z": (inputs.z[:, 0], f.z, "vector, user, part"),
        "coupling": (inputs.coupling, f.coupling, "vector, user, other user, part"),
        **{
            name: (codes, f.slope if name == "slope" else f.coefficient, "vector, layer, user")
            for name, codes in per_layer.items()
        },
        "doubt_slope": (inputs.doubt_slope[:, 0], f.slope, "vector, user"),
        "least_variance": (inputs.least_variance[:, 0], f.variance, "vector, user"),
        "planes": (inputs.planes[:, 0], PLANES, "vector, user"),
        "doubt_leak": (inputs.doubt_leak, f.slope, ""),
        **{
            name: (
                torch.cat([s[name] for s in states], 1),
                getattr(f, name),
                "vector, layer, user, part",
            )
            for name in states[0]
        },
        "llr": (llrs[:, 0], f.llr, "vector, user, bit"),
    }
    if detector.has_guard:
        signals |= _guard_signals(detector, seen, inputs, states[-1]["t"])
    detector.warn_of_saturation()
    write_vectors(folder, signals, f, table, link, vectors, snr_db, overwrite)


def _guard_signals(
    detector: BitTrue, seen: Observation, inputs: integer.Inputs, t: Tensor
) -> dict[str, Signal]:
    given, a = detector.guard_inputs(seen), detector.arithmetic
    found = integer_guard.guarded(t, inputs, given, a, 2 * detector.qam.planes)
    return {
        "mmse": (given.mmse[:, 0], a.formats.z, "vector, user, part"),
        "centre": (given.centre[:, 0], a.formats.z, "vector, user, part"),
        "metric": (given.metric, integer_guard.COST, "vector, user, other user, part"),
        "flat": (given.flat[:, 0], integer_guard.COST, "vector, user"),
        "mmse_precision": (given.mmse_precision[:, 0], a.formats.precision, "vector, user"),
        "steady": (given.steady[:, 0], integer_guard.LOG, "vector, user, output"),
        "weights": (given.weights, integer_guard.LOG, "output, feature"),
        "guarded_llr": (integer_guard.rounded(found, a)[:, 0], a.formats.llr, "vector, user, bit"),
    }
