"""The table of a model's learned numbers. Its formats are specified in README.md."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from unfolded.errors import UnfoldedError, check_choice, check_whole, shortened
from unfolded.files import refuse_existing, user_path, write_atomic
from unfolded.system import MAX_ANTENNAS, MAX_LAYERS, System, planes_of
from unfolded.tables import array_files, named, penalties
from unfolded.tables import weights as stored
from unfolded.tables.formats import FORMAT, VERSIONS
from unfolded.tables.penalties import Readout

SIZES = ("antennas", "users", "qam")
KEYS = (*SIZES, "layers", "model", "name")  # What tells the tables of a look-up table apart.
REQUIRED = {  # By version.
    1: (*SIZES, "rho", "alpha", "normalize"),
    2: ("model", "parameters"),
    3: ("model", *SIZES, "layers", "weights"),
}
QUANTIZATION, WORD_LENGTHS = "quantization", (2, 32)
ANY_USERS = "any_users"
FINITE_MODELS = ("detnet", "gepnet")  # A user's network may hold infinity, as in a mask.


@dataclass(frozen=True, eq=False)
class Table:
    """The learned numbers of an unrolled detector.

    A table of PS-ADMM has `rho` and `alpha`, with 0 <= α_q < 4^(q-1)·ρ in every layer. Any other
    names its `model`, and has that model's `parameters`, or a network's `weights`.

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
        if self.version == 1:
            arrays = {"rho": _numbers("rho", self.rho), "alpha": _numbers("alpha", self.alpha)}
            if arrays["rho"].ndim == 0:  # MATLAB and Octave drop the axis of a single layer.
                arrays = {"rho": arrays["rho"].reshape(1), "alpha": arrays["alpha"].reshape(1, -1)}
            check_choice("normalize", self.normalize, ("matrix", "none"))
            penalties.check(self.system.qam, **arrays)
            vars(self).update(arrays)
        else:
            arrays = {name: _numbers(name, values) for name, values in self.parameters.items()}
            named.check(self.model, arrays, has_layers=self.version == 2)
            self._check_labels()
        if self.is_network:
            check_whole("layers", self.depth, 1, MAX_LAYERS)
            _ = self.system  # It checks the sizes.
            finite = self.model in FINITE_MODELS and "subclass" not in self.extra
            vars(self).update(weights=stored.checked(self.weights, finite))
        elif self.weights or self.arguments:
            raise UnfoldedError("Only a network has weights. Give its model and its depth too.")
        vars(self).update(parameters=arrays)
        if isinstance(section := self.extra.get(QUANTIZATION), dict) and "bits" in section:
            check_whole(f"{QUANTIZATION}.bits", as_whole(section["bits"]), *WORD_LENGTHS)

    def _check_labels(self) -> None:
        for size in ("antennas", "users"):
            if getattr(self, size) is not None:
                check_whole(size, getattr(self, size), 1, MAX_ANTENNAS)
        if self.qam is not None:
            planes_of(self.qam)
        if self.name is not None:
            named.check_name("table", self.name)

    @classmethod
    def constant(cls, system: System, rho: float, alpha: Sequence[float], layers: int) -> Table:
        """Fixed PS-ADMM as printed in the paper: equal rows and no normalisation."""
        rows = np.full(layers, rho), np.tile(alpha, (layers, 1))
        return cls(system.antennas, system.users, system.qam, *rows, normalize="none")

    @property
    def version(self) -> int:
        """That of the format: 1 for PS-ADMM, 2 for any other model, and 3 for a network."""
        if self.model == penalties.MODEL:
            return 1
        return 2 if self.depth is None else 3

    @property
    def is_network(self) -> bool:
        """Whether it has weights, and so version 3."""
        return self.version == 3

    @property
    def is_for_one_system(self) -> bool:
        """Whether it must state its sizes and serves no others, and so needs no name."""
        return self.version != 2

    @property
    def serves_any_users(self) -> bool:
        """Whether it is a network's whose weights serve other numbers of users than `users` too."""
        return self.is_network and self.extra.get(ANY_USERS) is True

    @property
    def system(self) -> System:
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
        if self.version == 1:
            return str(self.system)
        size = self.antennas and self.users and f"{self.antennas}x{self.users}"
        return " ".join(filter(None, (self.model, self.name, size, self.qam and f"{self.qam}-QAM")))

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
        sizes = {name: int(size) for name in SIZES if (size := getattr(self, name)) is not None}
        numbers = {name: values.tolist() for name, values in self.parameters.items()}
        if self.version == 1:
            body = {**sizes, "normalize": self.normalize, **numbers}
            body |= {"readout": asdict(self.readout)} if self.readout else {}
        else:
            body = {"model": self.model, **({"name": self.name} if self.name else {}), **sizes}
            if self.is_network:
                body |= {"layers": self.depth, "arguments": dict(self.arguments)}
            body |= {"parameters": numbers}
        training = {"training": self.training} if self.training else {}
        return {"format": FORMAT, "version": self.version, **body, **training, **self.extra}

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
        required = REQUIRED[version]
        if missing := [name for name in required if rest.get(name) is None]:
            sizes = " ".join(f"{name}=N" for name in missing if name in SIZES)
            remedy = f", or give {sizes} with the command or to Table.load" if sizes else ""
            raise UnfoldedError(
                f"The table lacks {', '.join(missing)}. Add what is missing{remedy}."
            )
        values = {name: as_whole(rest.pop(name, None)) for name in SIZES}
        values |= {name: rest.pop(name) for name in required if name not in SIZES}
        if not isinstance(training := rest.pop("training", None) or {}, dict):
            raise UnfoldedError("training must be an object of names and values. Mend or drop it.")
        if version == 3:
            values = _network_fields(values, rest)
        elif version == 2:
            if not isinstance(values["parameters"], dict) or values["model"] == penalties.MODEL:
                raise UnfoldedError(
                    "Version 2 needs parameters by name, of a model other than ps_admm, whose "
                    "tables have version 1. Mend the version or the parameters."
                )
            values["name"] = rest.pop("name", None)
        elif (readout := rest.pop("readout", None)) is not None:
            values["readout"] = Readout.from_dict(readout)
        return cls(**values, training=training, extra=rest)

    @classmethod
    def load_all(cls, path: str | Path, **sizes: int | None) -> list[Table]:
        """Read every table in a file.

        Args:
            path: A JSON, CSV, xlsx, npz or mat file, a checkpoint, or a run's folder.
            **sizes: `antennas`, `users` and `qam`, for a PS-ADMM table that does not state them.

        Returns:
            The tables, in the file's order.

        Raises:
            UnfoldedError: If the file cannot be read, or holds no valid table.
        """
        from unfolded.tables.reading import read_documents  # Most trainings read no table.

        given = {name: sizes[name] for name in SIZES if sizes.get(name) is not None}
        try:
            documents = read_documents(user_path(path))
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
        found = [table for table in tables if table.fits(**key)]
        stated = [t for t in found if all(getattr(t, n) == v for n, v in key.items() if v)]
        if len(found := stated or found) == 1:
            return found[0]
        asked = " ".join(f"{name}={value}" for name, value in key.items() if value is not None)
        if found:
            raise UnfoldedError(f"{path} holds {listed(found)}. Pick one by {', '.join(KEYS)}.")
        raise UnfoldedError(
            f"{path} is for another system: it holds {listed(tables)}, not {asked}. "
            "Drop those settings, or train a table for them."
        )

    def fits(self, **key: Any) -> bool:
        """Whether no attribute in `key` differs. A size of None, on either side, fits any."""
        return all(
            value in (None, getattr(self, name)) or (name in SIZES and getattr(self, name) is None)
            for name, value in key.items()
            if not (name == "users" and self.serves_any_users)
        )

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
        if suffix != ".json" and not (self.is_network and suffix == ".npz"):
            raise UnfoldedError(
                f"Name the file .json. For the suffix {suffix}, use unfolded.export."
            )
        refuse_existing(path, overwrite)
        if suffix == ".npz":
            write_atomic(path, array_files.npz(array_files.variables(self.outline(), self.weights)))
        else:
            write_atomic(path, json.dumps(self.to_dict(), indent=1) + "\n")


def listed(tables: Sequence[Table]) -> str:
    return shortened([f"{t.purpose} with {t.layers} layers" for t in tables], 12, "; ")


def _network_fields(values: dict[str, Any], rest: dict[str, Any]) -> dict[str, Any]:
    """From the required entries of a version 3 document. The optional ones leave `rest`."""
    fields = values | {name: rest.pop(name, {}) for name in ("arguments", "parameters")}
    for name in ("weights", "arguments", "parameters"):
        if not isinstance(fields[name], dict):
            raise UnfoldedError(f"{name} must be an object of names and values. Export it again.")
    fields["weights"] = {name: stored.decoded(name, w) for name, w in fields["weights"].items()}
    fields["depth"] = as_whole(fields.pop("layers"))
    return fields


def as_whole(value: Any) -> Any:
    """16.0 as 16, since many tools know only one kind of number."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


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
