"""Keeps `/schema/NAME` working in the defaults lists of users' own configs."""

from collections.abc import Callable
from typing import Any

from hydra.core.config_store import ConfigStore

from unfolded.compat.paths import as_in_release_4
from unfolded.compat.runs import as_in_release_3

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
        name = as_in_release_4(node["_target_"]).rpartition(".")[2]
        node = as_in_release_3(node, "preset.") if name == "Preset" else node
        store.store(group="schema", name="Recipe" if name == "Preset" else name, node=node)
    for name in ("TrainConfig", "EvaluateConfig", "ExportConfig"):
        store.store(group="schema", name=name, node={}, package="_global_")
