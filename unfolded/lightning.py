"""A module and a data module for a Lightning `Trainer` of your own.

`unfolded.train` adds to this the choice of the best epoch, a run's folder and safe checkpoints.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_whole
from unfolded.link.channel import Observation
from unfolded.link.qam import QAM
from unfolded.link.streams import Stream
from unfolded.models import outputs
from unfolded.models.registry import as_model
from unfolded.models.table_detector import TableDetector
from unfolded.runs import settings
from unfolded.runs.config import compose
from unfolded.runs.method import build_loss, build_optimization
from unfolded.runs.preset import FULL
from unfolded.system import System
from unfolded.tables.table import Table
from unfolded.training.fit import training_range
from unfolded.training.loop.data import placed
from unfolded.training.mining import PlainBatches

__all__ = ["DetectorModule", "LinkBatch", "LinkDataModule"]


@dataclass(frozen=True)
class LinkBatch:
    """What a receiver sees, the sent symbols x [C, T, U], and their constellation."""

    observation: Observation
    x: Tensor
    qam: QAM


class DetectorModule(lightning.LightningModule):
    """Trains a detector in place. It logs `loss`, `validation_ber` and `test_ber`.

    Args:
        detector: A `Network`, or a trainable detector such as `PSADMM(table, trainable=True)`.
        loss: As for `unfolded.train`.
        optimizer: Likewise. Its schedule spans the Trainer's steps.
        learning_rate: By default, that of `unfolded.train`.

    Attributes:
        detector: The one that was given.
    """

    def __init__(
        self,
        detector: nn.Module,
        loss: Any = "layers",
        optimizer: Any = "adam",
        learning_rate: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(detector, nn.Module):
            raise UnfoldedError("DetectorModule takes an unfolded.Network, or a table's detector.")
        if not any(parameter.requires_grad for parameter in detector.parameters()):
            raise UnfoldedError(
                "The detector has nothing to train. Pass trainable=True, or call make_trainable()."
            )
        config = compose("train", {"loss": loss or "layers", "optimizer": optimizer or "adam"})
        self.detector, self.loss = detector, build_loss(config["loss"])
        self.optimization = build_optimization(config["optimizer"])
        self.model = detector.model if isinstance(detector, TableDetector) else as_model(detector)
        usual = {**FULL, **self.model.preset_defaults}
        self.learning_rate = usual["learning_rate"] if learning_rate is None else learning_rate

    @property
    def table(self) -> Table:
        """The detector as it is now, to save, evaluate or export."""
        return (
            self.detector.table
            if isinstance(self.detector, TableDetector)
            else self.model.own_table()
        )

    def forward(self, batch: LinkBatch) -> list[Tensor]:
        """Each layer's output."""
        self._check(batch)
        if isinstance(self.detector, TableDetector):
            return self.detector.by_layer(batch.observation)
        found = self.detector(batch.observation, batch.qam)
        return outputs.checked(found, batch.observation, batch.qam, self.detector)

    def training_step(self, batch: LinkBatch) -> Tensor:
        loss = self.loss(self(batch), batch.x, batch.qam)
        self.log("loss", loss, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: LinkBatch) -> None:
        self._log_ber("validation_ber", batch)

    def test_step(self, batch: LinkBatch) -> None:
        self._log_ber("test_ber", batch)

    def configure_optimizers(self) -> Any:
        steps = self.trainer.estimated_stepping_batches
        steps = steps if steps > 0 else math.inf
        trained = (parameter for parameter in self.parameters() if parameter.requires_grad)
        return self.optimization.configured(trained, self.learning_rate, lambda step: step / steps)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        self.optimization.clip([self.parameters()])

    def _log_ber(self, name: str, batch: LinkBatch) -> None:
        estimate = outputs.estimate(self(batch)[-1], batch.qam)
        errors, bits = (
            batch.qam.bit_errors(estimate, batch.x).sum(),
            batch.qam.carried(batch.x).sum(),
        )
        self.log(name, errors / bits, prog_bar=True, batch_size=int(bits), sync_dist=True)

    def _check(self, batch: LinkBatch) -> None:
        antennas, users = batch.observation.channel.h.shape[1:]
        if isinstance(self.detector, TableDetector):
            self.detector.check(antennas, users)
            fits = self.detector.qam.order == batch.qam.order
        else:
            fits = self.detector.system == System(antennas, users, batch.qam.order)
        if not fits:
            raise UnfoldedError(
                f"The data are for {antennas}x{users} {batch.qam.order}-QAM, and the detector is "
                "not. Give LinkDataModule its antennas, users and qam."
            )


class LinkDataModule(lightning.LightningDataModule):
    """New batches in every training step, and fixed ones for validation and test.

    The three come from separate random streams, and each process trains on batches of its own.
    `antennas`, `users`, `qam`, `channel`, `impairments` and `seed` are those of `unfolded.train`.

    Args:
        snr_db: The training SNR, or its lowest and highest value. By default, a probe finds them.
            Validation and test are at the centre.
        batch_symbols: The symbols in a batch.
        vectors_per_channel: The vectors that share a channel.
        steps_per_epoch: The training batches between two validations.
        validation_symbols: The symbols in the validation set, and in the test set.
    """

    def __init__(
        self,
        antennas: int | None = None,
        users: int | Sequence[int] | None = None,
        qam: int | str | Sequence[int] | None = None,
        snr_db: float | Sequence[float] | None = None,
        channel: Any = None,
        *,
        impairments: Any = None,
        seed: int = 0,
        batch_symbols: int = 2048,
        vectors_per_channel: int = 1,
        steps_per_epoch: int = 100,
        validation_symbols: int = 16384,
    ) -> None:
        super().__init__()
        check_whole("batch_symbols", batch_symbols, 1, 2**22)
        check_whole("vectors_per_channel", vectors_per_channel, 1, 4096)
        check_whole("steps_per_epoch", steps_per_epoch, 1, 1e9)
        check_whole("validation_symbols", validation_symbols, 1, 2**24)
        keys = {"antennas": antennas, "users": users, "qam": qam, "snr_db": snr_db}
        keys |= {"channel": channel, "impairments": impairments, "seed": seed}
        config = settings.normalized(compose("train", keys))
        model, sizes = settings.channel_of(config)
        self.link = settings.link_of(config, model, sizes.filled(model))
        snrs = config["snr_db"] or training_range(self.link, None)[1]
        self.snr_range = min(snrs), max(snrs)
        self.batch_symbols, self.vectors_per_channel = batch_symbols, vectors_per_channel
        self.steps_per_epoch, self.validation_symbols = steps_per_epoch, validation_symbols

    def batch(self, stream: Stream, number: int, rank: int = 0) -> LinkBatch:
        """Any batch can be drawn again from its number."""
        link = placed(self.link, self.trainer) if self.trainer else self.link
        source = PlainBatches(link, self.batch_symbols, self.vectors_per_channel, stream)
        sent, position = source.draw(link.rng(stream, "lightning", number, rank))
        position = position if stream is Stream.TRAIN else torch.full_like(position, 0.5)
        seen = sent.observe(source.snr_db(position, *self.snr_range))
        return LinkBatch(replace(seen, sent=None), sent.x, link.qam)

    def train_dataloader(self) -> "_Batches":
        return _Batches(self, Stream.TRAIN, self.steps_per_epoch)

    def val_dataloader(self) -> "_Batches":
        return self._fixed(Stream.VALIDATION)

    def test_dataloader(self) -> "_Batches":
        return self._fixed(Stream.TEST)

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch  # The link has put it there.

    def _fixed(self, stream: Stream) -> "_Batches":
        return _Batches(self, stream, math.ceil(self.validation_symbols / self.batch_symbols))


class _Batches:
    """An epoch. Without a Trainer, each pass over the training batches is the next epoch."""

    def __init__(self, data: LinkDataModule, stream: Stream, count: int) -> None:
        self.data, self.stream, self.count, self.passes = data, stream, count, 0

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[LinkBatch]:
        epoch = rank = 0
        if self.stream is Stream.TRAIN:
            trainer = self.data.trainer
            epoch, rank = (
                (trainer.current_epoch, trainer.global_rank) if trainer else (self.passes, 0)
            )
            self.passes += 1
        for number in range(epoch * self.count, (epoch + 1) * self.count):
            yield self.data.batch(self.stream, number, rank)
