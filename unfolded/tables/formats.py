"""The names and versions by which the package's files are recognised, and what they all share."""

from typing import Any

FORMAT = "unfolded-table"
LOOKUP_FORMAT = "unfolded-lookup"
CHECKPOINT_FORMAT = "unfolded-checkpoint"
VERSIONS = (1, 2, 3)
SIZES = ("antennas", "users", "qam")


def as_whole(value: Any) -> Any:
    """Turn 16.0 into 16, since many tools have only one kind of number. Other values pass."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
