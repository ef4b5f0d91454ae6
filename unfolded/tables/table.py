"""The table of a model's learned numbers. Its formats are specified in README.md."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded.errors import UnfoldedError, check_choice, check_whole, shortened
from unfolded.files import refuse_existing, user_path, write_atomic
from unfolded.system import System
from unfolded.tables import array_files, penalties
from unfolded.tables import weights as stored
from unfolded.tables.formats import FORMAT, SIZES, VERSIONS, as_whole
from unfolded.tables.kinds import KINDS, NetworkKind, kind_of
from unfolded.tables.penalties import Readout
from unfolded.tables.reading import read_documents

KEYS = (*SIZES, "layers", "model", "name")  # What tells the tables of a look-up table apart.
QUANTIZATION, WORD_LENGTHS = "quantization", (2, 32)
ANY_USERS = "any_users"


@dataclass(frozen=True, eq=False)
class Table:
    """The learned numbers of an unrolled detector.

    A table of PS-ADMM has `rho` and `alpha`, with 0 <= α_q < 4^(q-1)·ρ in every layer. Any other
    names its `model`, and has that model's `parameters`, or a network's `weights`.
    `unfolded.tables.kinds` has a class for each of these three kinds.

    Attributes:
        antennas: B of the system that the table is for. PS-ADMM needs it; others may have None.
        users: U, likewise.
        qam: The QAM order, likewise.
        rho: PS-ADMM's ρ: [layers], float64, read-only. Any array-like is accepted.
        alpha: PS-ADMM's α: [layers, Q], likewise. `alpha[k, q - 1]` is α_q.
        normalize: For PS-ADMM, "matrix" first divides H and r by the RMS of H's entries, and
            "none" does not.
        readout: PS-ADMM's soft-output coefficients, if any.
        training: How the table was made. Detection uses only its `snr_db`, above which PS-ADMM
            checks its LLRs against the residual.
        extra: Further sections of the file, which are kept as they are.
        model: The name of the model.
        parameters: Read-only arrays by name: a number, [layers] or [layers, n].
        name: Tells apart tables that are for no one system.
        depth: A network's number of layers. `layers` gives that of any table.
        arguments: What a network's constructor takes after the system and the depth.
        weights: A network's state dict, as read-only arrays.

    Raises:
        UnfoldedError: If a number is out of range, or α breaks the constraint.

    Example:
        >>> table = Table(128, 64, 16, rho=[4.8, 9.0], alpha=[[4.0, 14.6], [4.9, 30.6]])
        >>> table.layers
        2
    """

    antennas: Any = None
    users: Any = None
    qam: Any = None
    rho: NDArray[np.float64] = field(default_factory=lambda: np.empty(0), repr=False)
    alpha: NDArray[np.float64] = field(default_factory=lambda: np.empty(0), repr=False)
    normalize: str = "matrix"
    readout: Readout | None = None
    training: dict[str, Any] = field(default_factory=dict, repr=False)
    extra: dict[str, Any] = field(default_factory=dict, repr=False)
    model: str = penalties.MODEL
    parameters: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    name: str | None = None
    depth: int | None = None
    arguments: Mapping[str, Any] = field(default_factory=dict)
    weights: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        vars(self).update(kind_of(self).checked_fields(self))  # The dataclass is frozen.
        quantization = self.extra.get(QUANTIZATION)
        if isinstance(quantization, dict) and "bits" in quantization:
            check_whole(f"{QUANTIZATION}.bits", as_whole(quantization["bits"]), *WORD_LENGTHS)

    @classmethod
    def constant(cls, system: System, rho: float, alpha: Sequence[float], layers: int) -> Table:
        """Make the table of fixed PS-ADMM as the paper prints it, without normalisation.

        Args:
            system: The sizes and the order.
            rho: ρ of every layer.
            alpha: α_1 to α_Q of every layer.
            layers: The number of iterations.

        Returns:
            A table with equal rows.
        """
        rows = np.full(layers, rho), np.tile(alpha, (layers, 1))
        return cls(system.antennas, system.users, system.qam, *rows, normalize="none")

    @property
    def version(self) -> int:
        """The format's version: 1 for PS-ADMM, 2 for any other model, and 3 for a network."""
        return kind_of(self).version

    @property
    def is_network(self) -> bool:
        """Whether the table holds a network's weights."""
        return isinstance(kind_of(self), NetworkKind)

    @property
    def is_for_one_system(self) -> bool:
        """Whether the table must state its sizes and serves no others, and so needs no name."""
        return kind_of(self).is_for_one_system

    @property
    def serves_any_users(self) -> bool:
        """Whether the table holds a network that also runs with other numbers of users."""
        return self.is_network and self.extra.get(ANY_USERS) is True

    @property
    def system(self) -> System:
        """The table's sizes and order. It raises an `UnfoldedError` if one of them is None."""
        return System(self.antennas, self.users, self.qam)

    @property
    def layers(self) -> int:
        """The depth."""
        depths = (len(values) for values in self.parameters.values() if values.ndim)
        return self.depth or next(depths, 0)

    @property
    def bound(self) -> NDArray[np.float64]:
        """4^(q-1)·ρ, the strict upper bound of `alpha`: [layers, Q]."""
        return penalties.bound(self.rho, self.system.planes)

    @property
    def shares_rho(self) -> bool:
        """Whether all layers have one ρ, so that a single Cholesky factor serves."""
        return bool((self.rho == self.rho[:1]).all())

    @property
    def purpose(self) -> str:
        """What the table is for, in a few words."""
        return kind_of(self).purpose(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.to_dict() == other.to_dict()

    def to_dict(self) -> dict[str, Any]:
        """Convert to plain values.

        Returns:
            The JSON document.
        """
        document = self.outline()
        if self.is_network:
            document["weights"] = {name: stored.encoded(w) for name, w in self.weights.items()}
        return document

    def outline(self) -> dict[str, Any]:
        """The JSON document without a network's weights."""
        document = {"format": FORMAT, "version": self.version, **kind_of(self).entries(self)}
        if self.training:
            document["training"] = self.training
        return document | self.extra

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Table:
        """Convert from plain values.

        Args:
            document: What `to_dict` returns.

        Returns:
            The table.

        Raises:
            UnfoldedError: If the document is no valid table.
        """
        rest = dict(document)
        if rest.pop("format", None) != FORMAT:
            raise UnfoldedError(f'This is not a table: its "format" must be "{FORMAT}".')
        if (version := rest.pop("version", None)) not in VERSIONS:
            newer = isinstance(version, int | float) and version > max(VERSIONS)
            remedy = "It is newer: upgrade unfolded." if newer else "Set it to 1 for PS-ADMM."
            raise UnfoldedError(
                f"The table has version {version!r}, but this release reads 1 to 3. {remedy}"
            )
        kind = KINDS[version]
        if missing := [name for name in kind.required if rest.get(name) is None]:
            sizes = " ".join(f"{name}=N" for name in missing if name in SIZES)
            remedy = f", or give {sizes} with the command or to Table.load" if sizes else ""
            raise UnfoldedError(
                f"The table lacks {', '.join(missing)}. Add what is missing{remedy}."
            )
        fields = {name: as_whole(rest.pop(name, None)) for name in SIZES}
        training = rest.pop("training", None) or {}
        if not isinstance(training, dict):
            raise UnfoldedError("training must be an object of names and values. Mend or drop it.")
        fields |= kind.take_fields(rest)
        return cls(**fields, training=training, extra=rest)

    @classmethod
    def load_all(cls, path: str | Path, **sizes: Any) -> list[Table]:
        """Read every table in a file.

        Args:
            path: A JSON, CSV, xlsx, npz or mat file, a checkpoint, or a run's folder.
            **sizes: `antennas`, `users` and `qam`, for a PS-ADMM table that does not state them.
                Likewise `model`, for a spreadsheet without that column.

        Returns:
            The tables, in the file's order.

        Raises:
            UnfoldedError: If the file cannot be read, or holds no valid table.
        """
        given = {name: sizes[name] for name in SIZES if sizes.get(name) is not None}
        try:
            documents = read_documents(user_path(path), sizes.get("model"))
            return [cls.from_dict(given | d if d.get("version") == 1 else d) for d in documents]
        except UnfoldedError as error:
            raise UnfoldedError(f"{path}: {error}") from None

    @classmethod
    def load(cls, path: str | Path, **key: Any) -> Table:
        """Read one table.

        Args:
            path: A JSON, CSV, xlsx, npz or mat file, a checkpoint, or a run's folder.
            **key: `antennas`, `users`, `qam`, `layers`, `model` and `name`, to pick the table from
                a look-up table.

        Returns:
            The table.

        Raises:
            UnfoldedError: If the file cannot be read, or not exactly one table fits the key.

        Example:
            >>> Table.load("tables.csv", users=64, layers=10)  # doctest: +SKIP
        """
        for name in key:
            check_choice("key", name, KEYS)
        tables = cls.load_all(path, **key)
        fitting = [table for table in tables if table.fits(**key)]
        # A table that states the sizes asked for comes before one that serves any.
        given = {name: value for name, value in key.items() if value}
        exact = [t for t in fitting if all(getattr(t, name) == given[name] for name in given)]
        found = exact or fitting
        if len(found) == 1:
            return found[0]
        asked = " ".join(f"{name}={value}" for name, value in key.items() if value is not None)
        if found:
            raise UnfoldedError(f"{path} holds {listed(found)}. Pick one by {', '.join(KEYS)}.")
        raise UnfoldedError(
            f"{path} is for another system: it holds {listed(tables)}, not {asked}. "
            "Drop those settings, or train a table for them."
        )

    def fits(self, **key: Any) -> bool:
        """Compare the table with a key of a look-up table.

        Args:
            **key: Values for `antennas`, `users`, `qam`, `layers`, `model` or `name`.

        Returns:
            Whether none of them differs. None in the key fits any table, and a size of None in the
            table fits any key.
        """
        for name, wanted in key.items():
            if name == "users" and self.serves_any_users:
                continue
            stated = getattr(self, name)
            serves_any = name in SIZES and stated is None
            if wanted not in (None, stated) and not serves_any:
                return False
        return True

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write the table atomically. `unfolded.export` has the other formats.

        Args:
            path: A .json file, or for a network also a .npz file.
            overwrite: Whether the file may exist.

        Raises:
            UnfoldedError: If the file exists, has another suffix or cannot be written.
        """
        path = user_path(path)
        suffix = path.suffix.lower()
        if suffix not in kind_of(self).suffixes:
            raise UnfoldedError(
                f"Name the file .json. For the suffix {suffix}, use unfolded.export."
            )
        refuse_existing(path, overwrite)
        if suffix == ".npz":
            write_atomic(path, array_files.npz(array_files.variables(self.outline(), self.weights)))
        else:
            write_atomic(path, json.dumps(self.to_dict(), indent=1) + "\n")


def listed(tables: Sequence[Table]) -> str:
    """Describe up to twelve tables in one line, for a message."""
    return shortened([f"{t.purpose} with {t.layers} layers" for t in tables], 12, "; ")
