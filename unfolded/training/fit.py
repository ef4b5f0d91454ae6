"""From a link to a table: probe the SNR, race the starts under a Trainer, fit the read-out."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import lightning
import torch
from torch.multiprocessing.spawn import ProcessRaisedException

from unfolded.detectors import probe
from unfolded.errors import UnfoldedError
from unfolded.link.simulation import Link
from unfolded.link.streams import Stream
from unfolded.table import Table
from unfolded.training import starts
from unfolded.training.checkpoint import JsonCheckpointIO, SaveEachEpoch
from unfolded.training.data import LinkData
from unfolded.training.estimators import Estimator, Smoothed
from unfolded.training.module import Sharing, TableModule
from unfolded.training.progress import Progress
from unfolded.training.readout import fit_readout
from unfolded.training.recipe import Recipe
from unfolded.version import __version__

HALF_RANGE_DB = 2.5
PROBE_SYMBOLS = 2**15
TUNING_PAIRS = 2  # A fixed baseline has only 1 + Q parameters.


@dataclass(frozen=True)
class Fit:
    table: Table
    metrics: list[dict[str, float]]
    snr_db: float  # Where the table was validated.


def fit(
    link: Link,
    layers: int,
    recipe: Recipe,
    estimator: Estimator,
    *,
    share: Sharing = "nothing",
    snr_db: Sequence[float] | None = None,
    init: Table | None = None,
    checkpoint: Path | None = None,
    trainer_options: Mapping[str, Any] | None = None,
    callbacks: Sequence[lightning.Callback] = (),
) -> Fit:
    """Train a table, resuming from `checkpoint` if that file exists.

    Args:
        share: What all layers have in common. Sharing "everything" gives fixed PS-ADMM.
        snr_db: The lowest and highest training SNR. By default a probe finds them.
        init: A table to start from, in place of the race.
        trainer_options: Arguments for `lightning.Trainer`. The device is the link's.
    """
    if snr_db is None:
        centre = probe.reference_snr(link.batches(Stream.VALIDATION, "probe", PROBE_SYMBOLS))
        snr_range = centre - HALF_RANGE_DB, centre + HALF_RANGE_DB
    else:
        snr_range = float(min(snr_db)), float(max(snr_db))
    rng = link.rng(Stream.TRAIN, "starts")
    first = starts.fresh(link.system, layers, sum(snr_range) / 2, recipe.starts, rng)
    if init:
        first = starts.warm(init, layers)
    module = TableModule(link.system, first, share, snr_range, snr_db is None, recipe, estimator)

    title = f"Tuning fixed PS-ADMM, {layers} iterations" if share == "everything" else "Training"
    callbacks = [*callbacks, Progress(title), *([SaveEachEpoch(checkpoint)] if checkpoint else [])]
    data = LinkData(link, recipe, estimator.batch_factor)
    resume = checkpoint if checkpoint and checkpoint.exists() else None
    device = torch.device(link.device)
    options = {"accelerator": device.type, "devices": 1, **(trainer_options or {})}
    if device.type != "cpu" and device.index is not None and options["devices"] == 1:
        options["devices"] = [device.index]
    _run(module, data, callbacks, resume, options)

    record = {
        "channel": link.model.describe(),
        "snr_db": [round(value, 2) for value in module.snr_range.tolist()],
        "seed": link.seed,
        "share": share,
        "warm_start": init is not None,
        "preset": asdict(recipe),
        "estimator": {"kind": estimator.kind, **asdict(estimator)},
        "validation_ber": float(module.best_ber),
        "package_version": __version__,
    }
    table = module.table()
    readout = fit_readout(table, link, min(PROBE_SYMBOLS, recipe.validation_symbols))
    return Fit(replace(table, readout=readout, training=record), module.metrics(), module.snr_db)


def tune_fixed(link: Link, iterations: int, recipe: Recipe) -> Table:
    """Fixed PS-ADMM with the one (ρ, α) that the same trainer finds."""
    return fit(link, iterations, recipe, Smoothed(pairs=TUNING_PAIRS), share="everything").table


def _run(
    module: TableModule,
    data: LinkData,
    callbacks: Sequence[lightning.Callback],
    resume: Path | None,
    options: Mapping[str, Any],
) -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = lightning.Trainer(
            **options,
            max_epochs=module.recipe.epochs,
            callbacks=list(callbacks),
            plugins=[JsonCheckpointIO()],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            inference_mode=False,
        )
        try:
            trainer.fit(module, datamodule=data, ckpt_path=resume)
        except SystemExit:  # Lightning's answer to SIGINT and SIGTERM.
            raise KeyboardInterrupt from None
        except ProcessRaisedException as error:  # Only the text of a rank's error comes back.
            _, ours, message = str(error).rpartition(f"{UnfoldedError.__name__}: ")
            if ours:
                raise UnfoldedError(message.strip()) from None
            raise
