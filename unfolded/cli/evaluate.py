"""unfolded-evaluate"""

import shutil
import sys
from functools import partial
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from unfolded.cli import settings
from unfolded.cli.folder import claim, digests, output_folder
from unfolded.cli.launch import launch
from unfolded.detectors.base import Detector
from unfolded.errors import UnfoldedError
from unfolded.evaluation.workbench import Workbench
from unfolded.files import csv_text, write_atomic
from unfolded.link.file_model import FileChannels
from unfolded.link.models import ChannelModel, Rayleigh
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.table import Table
from unfolded.training.estimators import Smoothed
from unfolded.training.recipe import Recipe

FILE_DETAILS = ("path", "key", "axes", "split", "blocks")


def evaluate(config: DictConfig) -> None:
    sys.path.append(str(Path.cwd()))  # A `_target_` may name a module in the user's folder.
    model = settings.channel_model(config)
    table = Table.load(config.table, **settings.selection(config)) if config.table else None
    study = settings.build(config.study)
    if config.antennas is None and config.users is None and table is None:
        config.update(study.sizes)
    link = settings.make_link(config, model, table)
    if table or any(name.startswith("learned") for name in config.detectors):
        _match_training(model, table)
    model.size(Stream.TEST)
    settings.describe_blocks(model)

    folder = output_folder(config)
    bench = Workbench(
        link=link,
        layers=config.layers,
        given=table,
        names=list(dict.fromkeys(config.detectors)),
        snr_db=config.snr_db and list(config.snr_db),
        budget=settings.build(config.budget),
        folder=folder,
        journal=folder / "unfinished-points",
        configured={name: partial(_detector, name, n) for name, n in config.detector.items()},
        train=partial(_train, settings.build(config.preset)),
        tune_fixed=partial(_tune_fixed, settings.build(config.tuning)),
    )
    bench.check()
    result = folder / "results.csv"
    with claim(config, folder / "evaluation.yaml", result, bench.journal, digests(link, table)):
        print(f"Evaluating in {folder}", flush=True)
        outcome = study.run(bench)
        write_atomic(result, csv_text(outcome.rows))
    shutil.rmtree(bench.journal, ignore_errors=True)
    print(f"\n{outcome.report}\n\nWrote {result}, and a figure beside it.")


def _match_training(model: ChannelModel, table: Table | None) -> None:
    """Keep to the split that the table was trained with, and warn of another kind of channel."""
    trained = table.training.get("channel") if table else Rayleigh().describe()
    if not isinstance(trained, dict):
        return
    current = model.describe()
    if isinstance(model, FileChannels) and trained.get("sha256") == current["sha256"]:
        model.split = tuple(trained.get("split", model.split))
    changed = [k for k, v in current.items() if k not in FILE_DETAILS and trained.get(k) != v]
    if "kind" in changed:
        difference = f"{trained.get('kind')} channels, but is evaluated on {model.kind}"
    elif "sha256" in changed:
        difference = f"the matrices of {trained.get('path')}, but is evaluated on others"
    else:
        difference = ", ".join(f"{key}={trained.get(key)} (now {current[key]})" for key in changed)
    if changed:
        settings.warn(f"the table was trained on {difference}. Train on this channel to do better.")


def _detector(name: str, node: DictConfig, qam: int) -> tuple[Detector, str]:
    """A detector from its config. The arguments given there are not tuned."""
    detector = None
    if isinstance(node, DictConfig):
        arguments = OmegaConf.masked_copy(node, [str(key) for key in node if key != "label"])
        detector = settings.build(arguments, qam=qam)
    if not isinstance(detector, Detector):
        raise UnfoldedError(f"detector.{name} needs a _target_ that subclasses unfolded.Detector.")
    detector.tunable = {key: values for key, values in detector.tunable.items() if key not in node}
    return detector, str(node.get("label", name))


def _train(recipe: Recipe, link: Link, layers: int) -> Table:
    from unfolded.training.fit import fit  # Lightning takes seconds to load.

    return fit(link, layers, recipe, Smoothed()).table


def _tune_fixed(recipe: Recipe, link: Link, iterations: int) -> Table:
    from unfolded.training.fit import tune_fixed

    return tune_fixed(link, iterations, recipe)


def main() -> None:
    launch("evaluate", evaluate)
