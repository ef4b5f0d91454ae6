"""What only the adaptive model has, asked of any model: branches, paths and a bit-true form.

A model takes part by having the members of `Adaptive` that these functions look for. Any
other model has the defaults and refusals of compat/hooks.py.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from unfolded.detectors.base import Detector
from unfolded.errors import UnfoldedError
from unfolded.models.base import Model
from unfolded.models.parameters import Parameter, Values
from unfolded.tables.table import Table


class Variant(NamedTuple):
    """So many runs of the iteration, and paths of a tree search, compete for each vector."""

    branches: int = 1
    paths: int = 0

    @staticmethod
    def of(model: Model) -> "Variant":
        return Variant(getattr(model, "branches", 1), getattr(model, "paths", 0))


def has_variants(model: Model) -> bool:
    return getattr(model, "has_branches", False)


def varied(model: Any, branches: int, paths: int) -> Model:
    """The model with so many branches and paths."""
    return model.with_branches(branches).with_paths(paths)


def pooling(model: Any, pool_priors: bool | None) -> Model:
    """With a filter for each channel, or for each vector, under priors. None changes nothing."""
    if pool_priors is None:
        return model
    if not hasattr(model, "with_pooling"):
        raise UnfoldedError(f"model={model.name} has no pool_priors. Use model=adaptive.")
    return model.with_pooling(pool_priors)


def has_bit_true_form(model: Model) -> bool:
    return getattr(model, "has_bit_true_form", False)


def bit_true(model: Any, table: Table, qam: Any, word_length: int) -> Detector:
    """The detector in integers."""
    return model.bit_true(table, qam, word_length)


def exposed(model: Any, table: Table) -> Mapping[str, Parameter]:
    """What a trainable detector of this table holds in its parameter `raw`."""
    return model.exposed(table)


def held(model: Any, start: Values) -> Values:
    """The further values that a table has, which stay as they are while the estimator runs."""
    return model.held(start)


def inert(model: Any) -> tuple[str, ...]:
    """The parameters that have no effect in this variant, so that training leaves them be."""
    return model.inert()
