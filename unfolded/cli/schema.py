"""Keeps `/schema/NAME` working in the defaults lists of users' own configs."""

from typing import Any

from hydra.core.config_store import ConfigStore

from unfolded.runs import conf_files

OPTIONS = {
    "channel": ("rayleigh", "kronecker", "rician", "file", "umi", "uma"),
    "estimator": ("smoothed", "backprop"),
    "preset": ("default",),
    "study": ("ber", "paper_ber", "penalties", "convergence", "depth", "quantization", "coded"),
}


def register() -> None:
    store = ConfigStore.instance()
    if "schema" in store.repo:
        return
    nodes: list[Any] = [conf_files.read(conf_files.CONF / "evaluate.yaml")["budget"]]
    for group, names in OPTIONS.items():
        files = (conf_files.read(conf_files.CONF / group / f"{name}.yaml") for name in names)
        nodes += [file.get(group, file) for file in files]
    for node in nodes:
        store.store(group="schema", name=node["_target_"].rpartition(".")[2], node=node)
    for name in ("TrainConfig", "EvaluateConfig", "ExportConfig"):
        store.store(group="schema", name=name, node={}, package="_global_")
