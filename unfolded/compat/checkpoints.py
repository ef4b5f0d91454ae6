"""Checkpoints of version 1."""

from typing import Any


def from_version_1(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had one task, kept the layout of the parameters, and had no scheduler."""
    state = checkpoint["state_dict"]
    del state["layout"]
    state["snr_range"] = state["snr_range"][None]
    checkpoint["lr_schedulers"] = [{"last_epoch": checkpoint["global_step"], "lr_lambdas": [None]}]
    return checkpoint
