"""The table of per-layer penalties: its constraint and its format (see docs/table-format.md)."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from unfolded.errors import UnfoldedError, check_choice, check_range
from unfolded.files import refuse_existing, write_atomic
from unfolded.reading import FORMAT, VERSION, read_documents
from unfolded.system import MAX_LAYERS, System

RHO_RANGE = (1e-12, 1e12)  # Wide for any use, and safe in float32.


@dataclass(frozen=True)
class Readout:
    """The coefficients that turn the last layer's state into LLRs (see docs/soft-output.md).

    The defaults serve any table that has none of its own.
    """

    symbol_weight: float = 0.0
    estimate_weight: float = 0.9
    dual_weight: float = -0.4
    rho_scale: float = 5.0
    noise_weight: float = 1.5
    correction_weight: float = 0.01

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            signed = name in ("symbol_weight", "estimate_weight", "dual_weight")
            check_range(f"readout.{name}", value, -1e6 if signed else 1e-9, 1e6)


@dataclass(frozen=True, eq=False)
class Table:
    """The penalties of an unrolled PS-ADMM, with 0 <= α_q < 4^(q-1)·ρ in every layer.

    Attributes:
        antennas, users, qam: The system that the table is for.
        rho: [layers], float64, read-only. Any array-like is accepted.
        alpha: [layers, Q], likewise. `alpha[k, q - 1]` is α_q.
        normalize: "matrix" first divides H and r by the RMS of H's entries; "none" does not.
        readout: Learned soft-output coefficients, if any.
        training: How the table was made. It has no effect on detection.
        extra: Further sections of the file, which are kept as they are.

    Example:
        >>> table = Table(128, 64, 16, rho=[4.8, 9.0], alpha=[[4.0, 14.6], [4.9, 30.6]])
        >>> table.layers
        2
    """

    antennas: int
    users: int
    qam: int
    rho: NDArray[np.float64]
    alpha: NDArray[np.float64]
    normalize: str = "matrix"
    readout: Readout | None = None
    training: dict[str, Any] = field(default_factory=dict, repr=False)
    extra: dict[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        planes = self.system.planes
        check_choice("normalize", self.normalize, ("matrix", "none"))
        rho, alpha = _numbers("rho", self.rho), _numbers("alpha", self.alpha)
        if rho.ndim != 1 or alpha.shape != (rho.size, planes):
            raise UnfoldedError(
                f"rho has shape {list(rho.shape)} and alpha {list(alpha.shape)}. "
                f"{self.qam}-QAM needs one rho and {planes} alpha for each layer."
            )
        check_range("layers", len(rho), 1, MAX_LAYERS)
        object.__setattr__(self, "rho", rho)
        object.__setattr__(self, "alpha", alpha)
        for layer, value in enumerate(rho, start=1):
            check_range(f"In layer {layer}, rho", value, *RHO_RANGE)
        for k, q in np.argwhere(~((alpha >= 0) & (alpha < self.bound))):
            raise UnfoldedError(
                f"The constraint 0 <= alpha_q < 4^(q-1)*rho fails in layer {k + 1}, q={q + 1}: "
                f"alpha_{q + 1} is {alpha[k, q]}. Keep it from 0 to below {self.bound[k, q]}."
            )

    @classmethod
    def constant(cls, system: System, rho: float, alpha: Sequence[float], layers: int) -> Table:
        """Fixed PS-ADMM as printed in the paper: equal rows and no normalisation."""
        rows = np.full(layers, rho), np.tile(alpha, (layers, 1))
        return cls(system.antennas, system.users, system.qam, *rows, normalize="none")

    @property
    def system(self) -> System:
        return System(self.antennas, self.users, self.qam)

    @property
    def layers(self) -> int:
        return len(self.rho)

    @property
    def bound(self) -> NDArray[np.float64]:
        """4^(q-1)·ρ, the strict upper bound of `alpha`: [layers, Q]."""
        return self.rho[:, None] * 4.0 ** np.arange(self.system.planes)

    @property
    def shares_rho(self) -> bool:
        """Whether all layers have one ρ, so that a single Cholesky factor serves."""
        return bool((self.rho == self.rho[0]).all())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.to_dict() == other.to_dict()

    def to_dict(self) -> dict[str, Any]:
        """The JSON document."""
        return {
            "format": FORMAT,
            "version": VERSION,
            **{name: int(value) for name, value in asdict(self.system).items()},
            "normalize": self.normalize,
            "rho": self.rho.tolist(),
            "alpha": self.alpha.tolist(),
            **({"readout": asdict(self.readout)} if self.readout else {}),
            **({"training": self.training} if self.training else {}),
            **self.extra,
        }

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Table:
        """The inverse of `to_dict`."""
        rest = dict(document)
        if rest.pop("format", None) != FORMAT:
            raise UnfoldedError(f'This is not a table: its "format" must be "{FORMAT}".')
        if (version := rest.pop("version", None)) != VERSION:
            newer = isinstance(version, int | float) and version > VERSION
            remedy = "It is newer: upgrade unfolded." if newer else f"Set it to {VERSION}."
            raise UnfoldedError(
                f"The table has version {version!r}, but this release reads {VERSION}. {remedy}"
            )
        required = ("antennas", "users", "qam", "rho", "alpha", "normalize")
        if missing := [name for name in required if name not in rest]:
            raise UnfoldedError(f"The table lacks {', '.join(missing)}. Add what is missing.")
        values = {name: rest.pop(name) for name in required}
        readout, training = rest.pop("readout", None), rest.pop("training", None) or {}
        names = {f.name for f in fields(Readout)}
        if readout is not None and not (isinstance(readout, dict) and set(readout) == names):
            raise UnfoldedError(f"readout must hold exactly {', '.join(sorted(names))}.")
        if not isinstance(training, dict):
            raise UnfoldedError("training must be an object of names and values. Mend or drop it.")
        soft = Readout(**readout) if readout else None
        return cls(**values, readout=soft, training=training, extra=rest)

    @classmethod
    def load_all(cls, path: str | Path) -> list[Table]:
        """Every table in a JSON, CSV, npz or mat file, or the best one in a checkpoint."""
        try:
            return [cls.from_dict(document) for document in read_documents(Path(path))]
        except UnfoldedError as error:
            raise UnfoldedError(f"{path}: {error}") from None

    @classmethod
    def load(cls, path: str | Path, **key: int | None) -> Table:
        """Read one table. `antennas`, `users`, `qam` and `layers` pick it from a look-up table.

        Example:
            >>> Table.load("tables.csv", users=64, layers=10)  # doctest: +SKIP
        """
        for name in key:
            check_choice("key", name, ("antennas", "users", "qam", "layers"))
        wanted = {name: value for name, value in key.items() if value is not None}
        tables = cls.load_all(path)
        found = [t for t in tables if all(getattr(t, n) == v for n, v in wanted.items())]
        if len(found) == 1:
            return found[0]
        held = "; ".join(f"{t.system} with {t.layers} layers" for t in tables)
        asked = " ".join(f"{name}={value}" for name, value in wanted.items())
        if found:
            raise UnfoldedError(f"{path} holds {held}. Pick one by antennas, users, qam, layers.")
        raise UnfoldedError(
            f"{path} is for another system: it holds {held}, not {asked}. "
            "Drop those settings, or train a table for them."
        )

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write JSON, atomically. `unfolded.export.export` writes the other formats."""
        check_choice("suffix", Path(path).suffix.lower(), (".json",))
        refuse_existing(Path(path), overwrite)
        write_atomic(Path(path), json.dumps(self.to_dict(), indent=1) + "\n")


def _numbers(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """A read-only float64 copy."""
    try:
        array = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise UnfoldedError(
            f"{name} must hold real numbers only, without quotes, and as many in every layer."
        ) from None
    array.flags.writeable = False
    return array
