"""The typed settings of `train` and `evaluate`. Their defaults and their meaning are in conf/.

Each key of a command is a field. `Annotated` gives the function from `values` that checks and
converts what the user wrote, unless that is null. `config.build` builds a `Node`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from unfolded.errors import UnfoldedError
from unfolded.files import user_path
from unfolded.runs import conf_files, values
from unfolded.runs.config import Config, compose, described

Node = Any  # A dict with a `_target_` and its arguments, or the object itself.


@dataclass(frozen=True)
class RunSettings:
    """The keys that training and evaluation share.

    Attributes:
        given: The keys that the user has set, such as "impairments" and "impairments.evm". A
            channel that is given as a whole counts as "channel.name".
    """

    command: ClassVar[str]
    given: frozenset[str]

    antennas: Annotated[int | None, values.whole]
    users: Annotated[int | list[int] | None, values.counts]
    qam: Annotated[int | list[int] | None, values.orders]
    layers: Annotated[int | None, values.whole]
    branches: Annotated[int | list[int], values.counts]
    paths: Annotated[int | list[int], values.counts]
    snr_db: Annotated[list[float] | None, values.decibels]
    ebn0_db: Annotated[list[float] | None, values.decibels]
    target_ber: Annotated[float | None, values.number]
    seed: Annotated[int, values.whole]
    device: Annotated[str, values.text]
    output_dir: str | Path | None
    overwrite: Annotated[bool, values.flag]
    model: Node
    channel: Node
    impairments: Node
    preset: Node
    tuning: Node

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Check a call's keywords, and take the defaults for those that are missing or None."""
        config, given = compose(cls.command, keywords), _given_keys(keywords)
        if config["ebn0_db"] is not None:
            if "snr_db" in given:
                raise UnfoldedError("snr_db and ebn0_db say the same thing. Give one of them.")
            config["snr_db"] = None  # It can only be a study's default.
        return cls(given, **cls._converted(config))

    def with_keys(self, keys: Config) -> Self:
        """Return a copy with other keys, which are checked as those of a call are."""
        return replace(self, **self._converted(keys))

    @property
    def folder(self) -> Path | None:
        return user_path(self.output_dir) if self.output_dir else None

    def single_sizes(self, names: Iterable[str]) -> dict[str, int]:
        """Return those of the named sizes that are one number, and so can pick out a table."""
        sizes = {name: getattr(self, name) for name in names}
        return {name: size for name, size in sizes.items() if isinstance(size, int)}

    def record(self) -> Config:
        """Return all keys as plain values, in the order of conf/, for the run's folder."""
        keys = conf_files.command(self.command)
        return described({key: getattr(self, key) for key in keys})

    @classmethod
    def _converted(cls, keys: Config) -> Config:
        converted = dict(keys)
        for field in fields(cls):
            if keys.get(field.name) is not None and hasattr(field.type, "__metadata__"):
                (convert,) = field.type.__metadata__
                converted[field.name] = convert(field.name, keys[field.name])
        return converted


@dataclass(frozen=True)
class TrainSettings(RunSettings):
    """The keys of conf/train.yaml."""

    command = "train"

    priors: Annotated[bool, values.flag]
    mixture: Any
    code_rate: Annotated[float | None, values.fraction]
    by_snr: Annotated[bool | None, values.flag]
    inverses: Annotated[int | None, values.whole]
    share_rho: Annotated[bool, values.flag]
    learn: Annotated[list[str] | None, values.sorted_names]
    init: Any
    rounds: Annotated[int, values.whole]
    estimator: Node
    loss: Node
    optimizer: Node
    trainer: Config
    logger: Any
    callbacks: Any


@dataclass(frozen=True)
class EvaluateSettings(RunSettings):
    """The keys of conf/evaluate.yaml."""

    command = "evaluate"

    table: Any
    labels: Any
    mismatch: Annotated[bool, values.flag]
    detectors: Any
    target_ser: Annotated[float | None, values.number]
    study: Node
    budget: Node
    detector: dict[str, Node]


def _given_keys(keywords: Mapping[str, Any]) -> frozenset[str]:
    given = set()
    for key, value in keywords.items():
        if value is not None:
            given |= {key, key.partition(".")[0]}
        if isinstance(value, Mapping):
            given |= {f"{key}.{name}" for name in value}
        elif key == "channel" and value is not None:
            given.add("channel.name")
    return frozenset(given)
