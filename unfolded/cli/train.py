"""unfolded-train"""

from omegaconf import DictConfig

from unfolded.cli import settings
from unfolded.cli.folder import claim, digests, output_folder
from unfolded.cli.launch import launch
from unfolded.detectors import paper
from unfolded.errors import UnfoldedError, check_choice, check_range
from unfolded.files import csv_text, write_atomic
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.table import Table
from unfolded.training.plots import plot_learning, plot_table
from unfolded.training.recipe import Recipe
from unfolded.training.verdict import verdict


def train(config: DictConfig) -> None:
    link = settings.make_link(config, settings.channel_model(config))
    recipe, tuning = settings.build(config.preset), settings.build(config.tuning)
    estimator = settings.build(config.estimator)
    init = Table.load(config.init) if config.init else None
    _check(config, link, init)
    settings.describe_blocks(link.model)

    folder = output_folder(config)
    result, checkpoint = folder / "table.json", folder / "last.ckpt"
    with claim(config, folder / "config.yaml", result, checkpoint, digests(link, init)):
        print(f"Training {link.system} with {config.layers} layers in {folder}", flush=True)
        from unfolded.training.fit import fit  # Lightning takes seconds to load.

        found = fit(
            link,
            config.layers,
            recipe,
            estimator,
            share="rho" if config.share_rho else "nothing",
            snr_db=config.snr_db and list(config.snr_db),
            init=init,
            checkpoint=checkpoint,
            trainer_options=dict(config.trainer),
        )
        write_atomic(folder / "metrics.csv", csv_text(found.metrics))
        plot_learning(found.metrics, folder / "learning")
        plot_table(found.table, folder / "table")
        found.table.save(result, overwrite=True)
    baselines = _baselines(link, config.layers, tuning)
    print(verdict(found.table, baselines, link, found.snr_db, recipe.validation_symbols))
    print(f"Wrote {result}")


def _check(config: DictConfig, link: Link, init: Table | None) -> None:
    link.model.size(Stream.TRAIN)
    link.model.size(Stream.VALIDATION)
    check_range("trainer.devices", config.trainer.devices, 1, 256)
    strategies = ("auto", "ddp_spawn") if config.trainer.devices == 1 else ("ddp_spawn",)
    check_choice("trainer.strategy", config.trainer.strategy, strategies)
    if init and init.qam != link.system.qam:
        raise UnfoldedError(
            f"init is a table for {init.qam}-QAM, but qam={link.system.qam}. "
            "Start from a table of the same order, or leave init out."
        )


def _baselines(link: Link, layers: int, tuning: Recipe) -> dict[str, Table]:
    from unfolded.training.fit import tune_fixed

    if not paper.covers(link):
        return {paper.label(layers, tuned=True): tune_fixed(link, layers, tuning)}
    depths = (layers, paper.ITERATIONS)
    return {paper.label(n, tuned=False): paper.paper_table(link.system, n) for n in depths}


def main() -> None:
    launch("train", train)
