"""The curves of uncoded error rates."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from runs import Curves, drops, evaluate, train, whole

import unfolded
from unfolded.evaluation.monte_carlo import Row
from unfolded.evaluation.summary import required_snr
from unfolded.link.tr38901 import UMa, UMi
from unfolded.models.ps_admm.paper import PARAMETERS
from unfolded.system import System

RIVALS = ["kbest", "sionna_ep", "vamp", "mmse"]
BRANCHES = ["adaptive_x1", "adaptive_x4", "adaptive_x16"]
OURS = [*BRANCHES, "adaptive_p8"]
SEARCHERS = ["adaptive_p8", "adaptive_0_p8", "kbest_p8", "adaptive_0_p4", "kbest_p4", "kbest"]
TUNED = ["fixed_tuned_same_depth", "fixed_tuned"]
SPHERE = {"sphere": {"_target_": "sphere.Sphere", "label": "sphere decoder"}}
BASELINES = ["zf", "neumann", "gauss_seidel", "ocd_box", "admin", "bound"]
# The folder with the .mat files of github.com/PKSangdeh/8x8_MIMO_freq_indoor.
MEASURED, MEASURED_CASE = os.environ.get("MEASURED"), "channel measured 8x8"
# The settings of the textbook baseline that are tuned. `above` shifts the training SNRs, in dB.
TEXTBOOK: dict[str, tuple[Any, ...]] = {
    "rate": (0.1, 0.01, 0.03, 0.3, 0.6),
    "weights": ("log", "equal", "linear", "last"),
    "above": (0.0, -2.0, 2.0),
}
# The SNR near which each system reaches a BER of 1e-3 with paths.
SEARCHES = {
    System(2, 2, 16): 27.2,
    System(4, 2, 16): 17.2,
    System(4, 4, 16): 22.0,
    System(8, 4, 16): 15.0,
    System(4, 4, 256): 37.3,
    System(8, 8, 16): 20.0,
    System(32, 32, 16): 19.5,
}
OPTIONS: dict[System, dict[str, dict[str, Any]]] = {
    System(128, 128, 16): {"backprop": {"estimator": "backprop"}, "shared": {"share_rho": True}},
    System(128, 32, 16): {"longer": {"preset.steps_per_epoch": 100}},
}
GEPNET_BUDGET = {"min_channels": 30_000, "vectors_per_channel": 1, "max_bits": 1}


def kronecker(correlation: float) -> dict[str, Any]:
    return {"name": "kronecker", "correlation": correlation, "user_correlation": correlation}


URBAN = {"UMi 64x16": UMi(), "UMa 64x16": UMa()}
SYNTHETIC: dict[str, dict[str, Any]] = {
    "64x32, correlation 0.6": {"antennas": 64, "users": 32, "channel": kronecker(0.6)},
    "8x8": {"antennas": 8, "users": 8},
}
# The SNR for a symbol error rate of 1e-3, and where it was published.
PUBLISHED: dict[str, tuple[float, str, dict[str, Any]]] = {
    "64x16 16-QAM": (11.93, "OAMP-Net [1]", {"antennas": 64, "users": 16}),
    "64x32 16-QAM": (15.03, "OAMP-Net [1]", {"antennas": 64, "users": 32}),
    "64x32 64-QAM": (21.36, "OAMP-Net [1]", {"antennas": 64, "users": 32, "qam": 64}),
    "64x32 16-QAM, correlation 0.6": (18.62, "RE-MIMO [1]", SYNTHETIC["64x32, correlation 0.6"]),
    "64x32 16-QAM, correlation 0.7": (
        20.90,
        "RE-MIMO [1]",
        {"antennas": 64, "users": 32, "channel": kronecker(0.7)},
    ),
    "8x8 16-QAM": (23.1, "GEPNet [2]", SYNTHETIC["8x8"]),
}


def floors(folder: Path, curve: list[Row], bits: float, **keys: Any) -> list[Row]:
    """The BER 10 and 20 dB above a curve's 1e-3 point."""
    snr_db = [round(required_snr(curve, 1e-3)["snr_db"] + gap, 1) for gap in (10, 20)]
    budget = {"max_bits": bits, "vectors_per_channel": 32}
    name = curve[0]["detector"]
    return evaluate(folder, detectors=name, snr_db=snr_db, budget=budget, **keys)[name]


def exact(folder: Path, kbest: list[Row], **keys: Any) -> list[Row]:
    """The sphere decoder, on K-best's data. It is left out at low SNRs, where it takes long."""
    snr_db = [row["snr_db"] for row in kbest if 1e-5 < row["ber"] < 1e-2]
    return evaluate(folder, detectors="sphere", detector=SPHERE, snr_db=snr_db, **keys)["sphere"]


def paper_budget(system: System) -> dict[str, Any]:
    budget = {"max_bits": 3e6 if system.users == 128 else 1.5e6, "vectors_per_channel": 16}
    return budget | ({"min_channels": 500} if system.users == 128 and system.qam > 4 else {})


def paper_system(system: System, folder: Path) -> Curves:
    sizes: Any = vars(system)
    names = ["learned", "learned_30", "fixed_same_depth", "fixed"]
    if system.users < 128:  # There, ten of the paper's iterations are nearly as good as thirty.
        names.remove("fixed_same_depth")
    curves = evaluate(folder, **sizes, detectors=names, budget=paper_budget(system))
    for name in names[:2]:
        bits = 2e7 if system.users == 128 else 4e6
        curves[f"{name} floor"] = floors(folder / name, curves[name], bits, **sizes)
    return curves


def paper_tuned(system: System, folder: Path) -> Curves:
    return evaluate(folder, **vars(system), detectors=TUNED, budget=paper_budget(system))


def channel_ps_admm(name: str, folder: Path) -> Curves:
    """Learned and fixed PS-ADMM and ADMM, on the data of the channel case with this name."""
    if name in SYNTHETIC:
        table = train(folder, **SYNTHETIC[name])
        keys = SYNTHETIC[name] | {"budget": synthetic_budget(name)}
    else:
        table = train(folder, antennas=64, users=16, channel=URBAN[name].kind)
        keys = drops(URBAN[name], folder.parent)
    return evaluate(folder, table=table, detectors=["ps_admm", "fixed_tuned", "admm"], **keys)


def synthetic_budget(name: str) -> dict[str, int]:
    return whole(*((5000, 3) if SYNTHETIC[name]["users"] == 8 else (500, 8)))


def paper_rivals(system: System, folder: Path) -> Curves:
    names = ["mmse", "admm", "vamp"]
    return evaluate(folder, **vars(system), detectors=names, budget=paper_budget(system))


def paper_adaptive(system: System, folder: Path) -> Curves:
    large = system.users == 128 and system.qam > 4
    budget = paper_budget(system) | {"max_bits": 3e6} | ({"min_channels": 2000} if large else {})
    names = ["adaptive", "adaptive_30"][: 1 + large]
    curves = evaluate(folder, **vars(system), detectors=names, budget=budget)
    for name in names if large else ():
        curves[f"{name} floor"] = floors(folder / name, curves[name], 1e8, **vars(system))
    return curves


def paper_baselines(system: System, folder: Path) -> Curves:
    """The paper's other detectors, which are slow in torch."""
    budget = {"max_bits": 1e6, "target_errors": 1000, "vectors_per_channel": 16}
    return evaluate(folder, **vars(system), detectors=BASELINES, budget=budget)


def urban(model: UMi, folder: Path) -> Curves:
    keys = drops(model, folder.parent)
    curves = evaluate(folder, detectors=[*OURS, "adaptive_5", *RIVALS], **keys)
    curves["sphere"] = exact(folder / "sphere", curves["kbest"], **keys)
    for name in ("adaptive_x1", "adaptive_p8"):
        curves[f"{name} floor"] = floors(folder / name, curves[name], 5e7, channel=keys["channel"])
    return curves


def urban_256(folder: Path) -> Curves:
    keys = drops(UMi(), folder.parent) | {"qam": 256}
    curves = evaluate(folder, detectors=[*OURS, "kbest", "ep", "mmse"], **keys)
    return curves | {"sphere": exact(folder / "sphere", curves["kbest"], **keys)}


def synthetic(name: str, folder: Path) -> Curves:
    keys, budget = SYNTHETIC[name], synthetic_budget(name)
    curves = evaluate(folder, **keys, detectors=[*OURS, *RIVALS], budget=budget)
    if keys["users"] == 8:
        curves["sphere"] = exact(folder / "sphere", curves["kbest"], **keys, budget=budget)
    for name in ("adaptive_x16", "adaptive_p8"):
        curves[f"{name} floor"] = floors(folder / name, curves[name], 5e7, **keys)
    return curves


def measured(folder: Path) -> Curves:
    channel = {"path": MEASURED, "normalize": "user", "split": [0, 0.1, 0.9]}
    keys: dict[str, Any] = {"channel": channel, "budget": whole(1123, 24)}
    curves = evaluate(folder, detectors=[*OURS, *RIVALS], **keys)
    return curves | {"sphere": exact(folder / "sphere", curves["kbest"], **keys)}


def published(name: str, detectors: list[str], folder: Path) -> Curves:
    snr_db, _, keys = PUBLISHED[name]
    table, offsets = None, np.arange(-2.5, 0.6, 0.5)
    if "oampnet2" in detectors:
        table = train(folder, **keys, model="oampnet2", preset="quick", **{"preset.starts": 1})
        offsets = offsets[-3:]
    elif keys["users"] == 8:
        detectors = ["adaptive_x16", "adaptive_p8"]
    budget = {"max_bits": 8e6, "target_errors": 10**9}
    return evaluate(
        folder, table=table, **keys, detectors=detectors, snr_db=snr_db + offsets, budget=budget
    )


def textbook(system: System, folder: Path) -> Curves:
    """PS-ADMM trained by plain backpropagation, beside our default.

    Short runs choose each setting in turn, by the SNR that they need on validation data.
    """
    sizes: Any = vars(system)
    ours = train(folder / "default", **sizes)
    centre = sum(unfolded.Table.load(ours).training["snr_db"]) / 2
    fixed = {"estimator": {"name": "batch", "vectors_per_channel": 8}, **sizes}

    def trained(preset: str, rate: float, weights: str, above: float) -> Path:
        return train(
            folder / f"{preset}-{rate}-{weights}-{above}",
            preset={"name": preset, "learning_rate": rate},
            loss={"name": "layers", "weights": weights},
            snr_db=[centre + above - 2.5, centre + above + 2.5],
            **fixed,
        )

    def needed(choice: dict[str, Any]) -> float:
        return unfolded.Table.load(trained("quick", **choice)).training["validation_snr_db"]

    best = {name: options[0] for name, options in TEXTBOOK.items()}
    for name, options in TEXTBOOK.items():
        best = min((best | {name: option} for option in options), key=needed)
    tables = [ours, trained("default", **best), trained("default", **best | {"weights": "log"})]
    names = dict(
        zip(("learned1", "learned2", "learned3"), ("default", "tuned", "log"), strict=True)
    )
    curves = evaluate(folder, table=tables, detectors="learned", budget=paper_budget(system))
    chosen = " ".join(f"{name}={value}" for name, value in best.items())
    curves["learned2"] = [row | {"parameters": chosen} for row in curves["learned2"]]
    return {names[name]: curve for name, curve in curves.items()}


def gepnet(folder: Path) -> Curves:
    """At the SNR of the published figure. Each vector has a channel of its own."""
    names = ["gepnet", "ep", "adaptive_p8", "kbest"]
    return evaluate(folder, **SYNTHETIC["8x8"], detectors=names, snr_db=20, budget=GEPNET_BUDGET)


def options(system: System, folder: Path) -> Curves:
    """The default training, and the same with each option."""
    sizes: Any = vars(system)
    keys: dict[str, Any] = {"default": {}} | OPTIONS[system]
    tables = [train(folder / name, **sizes, **own) for name, own in keys.items()]
    curves = evaluate(folder, table=tables, detectors="learned", budget=paper_budget(system))
    return {name: curves[f"learned{number}"] for number, name in enumerate(keys, start=1)}


def searches(system: System, folder: Path) -> Curves:
    """Each result with paths beside the same search alone, on i.i.d. channels."""
    budget = {
        "max_bits": 2e6,
        "vectors_per_channel": 2,
        "min_channels": 2048,
        "target_errors": 10**9,
    }
    sizes: Any = vars(system)
    snr_db = SEARCHES[system] + np.arange(-2.0, 3.5, 1.0)
    return evaluate(folder, **sizes, detectors=SEARCHERS, snr_db=snr_db, budget=budget)


def urban_searches(folder: Path) -> Curves:
    snr_db = np.arange(11.0, 15.0, 0.5)
    return evaluate(folder, **drops(UMi(), folder.parent), detectors=SEARCHERS, snr_db=snr_db)


CASES: dict[str, Callable[[Path], Curves]] = {
    **{f"channel {name}": partial(urban, model) for name, model in URBAN.items()},
    **{f"channel {name}": partial(synthetic, name) for name in SYNTHETIC},
    "channel UMi 64x16, 256-QAM": urban_256,
    MEASURED_CASE: measured,
    **{f"paper {system}": partial(paper_system, system) for system in PARAMETERS},
    **{f"tuned {system}": partial(paper_tuned, system) for system in PARAMETERS},
    **{f"fixed {name}": partial(channel_ps_admm, name) for name in (*URBAN, *SYNTHETIC)},
    **{f"rivals {system}": partial(paper_rivals, system) for system in PARAMETERS},
    **{f"baselines {system}": partial(paper_baselines, system) for system in PARAMETERS},
    **{f"adaptive {system}": partial(paper_adaptive, system) for system in PARAMETERS},
    **{f"published {name}": partial(published, name, BRANCHES[:2]) for name in PUBLISHED},
    **{
        f"oampnet2 {name}": partial(published, name, ["oampnet2"])
        for name, (_, source, _) in PUBLISHED.items()
        if "OAMP" in source
    },
    **{
        f"textbook {system}": partial(textbook, system)
        for system in (System(128, 128, 16), System(64, 32, 16))
    },
    **{f"search {system}": partial(searches, system) for system in SEARCHES},
    "search UMi 64x16 16-QAM": urban_searches,
    "gepnet 8x8 16-QAM": gepnet,
    **{f"options {system}": partial(options, system) for system in OPTIONS},
}
