"""Keeps `/schema/NAME` working in the defaults lists of users' own configs."""

from collections.abc import Callable
from typing import Any

from hydra.core.config_store import ConfigStore

FORMER_NAMES = {"Preset": "Recipe", "PenaltiesStudy": "Penalties"}
FORMER_PRESET = {"starts": 4, "batch_symbols": 4096, "validation_symbols": 524288}  # Now null.
OPTIONS = {
    "channel": ("rayleigh", "kronecker", "rician", "file", "umi", "uma"),
    "estimator": ("smoothed", "backprop"),
    "preset": ("default",),
    "study": ("ber", "paper_ber", "penalties", "convergence", "depth", "quantization", "coded"),
}


def register(read: Callable[[str], dict[str, Any]]) -> None:
    """`read` gives a file of conf/ by its name there."""
    store = ConfigStore.instance()
    if "schema" in store.repo:
        return
    nodes: list[Any] = [read("evaluate.yaml")["budget"]]
    for group, names in OPTIONS.items():
        files = (read(f"{group}/{name}.yaml") for name in names)
        nodes += [file.get(group, file) for file in files]
    for node in nodes:
        name = node["_target_"].rpartition(".")[2]
        if name == "Preset":
            node |= FORMER_PRESET
        store.store(group="schema", name=FORMER_NAMES.get(name, name), node=node)
    for name in ("TrainConfig", "EvaluateConfig", "ExportConfig"):
        store.store(group="schema", name=name, node={}, package="_global_")
