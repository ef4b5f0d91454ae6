"""The batches of a `DetectorModule`: simulated ones, and recorded ones."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import lightning
import torch
from torch import Tensor

from unfolded.detectors.inputs import Call, as_complex
from unfolded.errors import UnfoldedError, check_whole, warn
from unfolded.link.channel import Channel, Observation
from unfolded.link.qam import QAM, power
from unfolded.link.streams import Stream
from unfolded.runs import links
from unfolded.runs.settings import TrainSettings
from unfolded.training.fit import training_range
from unfolded.training.loop.data import placed
from unfolded.training.mining import PlainBatches

RECORDED = ("r", "h", "n0", "x")


@dataclass(frozen=True)
class LinkBatch:
    """What a receiver sees, the sent symbols x [C, T, U], and their constellation."""

    observation: Observation
    x: Tensor
    qam: QAM


def recorded(batch: Any, qam: QAM, dtype: torch.dtype | None) -> LinkBatch:
    """Check and convert a batch of recorded data.

    Args:
        batch: (r, h, n0, x), or a mapping with those keys. They have the shapes of `detector(r, h,
            n0)` and of its result.
        qam: The constellation of x.
        dtype: The complex type to convert them to, or None to keep theirs.

    Returns:
        The batch as an observation, and x as [C, T, U].
    """
    if isinstance(batch, Mapping) and batch.keys() >= set(RECORDED):
        batch = [batch[name] for name in RECORDED]
    if not (isinstance(batch, Sequence) and len(batch) == len(RECORDED)):
        raise UnfoldedError(
            "A batch must be (r, h, n0, x), as from DataLoader(TensorDataset(r, h, n0, x)), or "
            "come from LinkDataModule."
        )
    call, x = Call.of(*batch[:3]), as_complex("x", batch[3])
    call = replace(call, r=call.r.to(dtype), h=call.h.to(dtype)) if dtype else call
    (*leading, antennas, users), vectors = call.h.shape, call.r.shape[-1]
    shape = [*leading, users] if call.single else [*leading, users, vectors]
    if list(x.shape) != shape:
        raise UnfoldedError(f"x has shape {list(x.shape)}. For this r and h, give it as {shape}.")
    x = x.to(call.r).reshape(-1, users, vectors).mT
    if not (((qam.slice(x) - x).abs() < 0.01) | (x == 0)).all():
        raise UnfoldedError(
            f"x must hold {qam.order}-QAM symbols on the odd integers, and 0 for idle users. If "
            f"yours have unit energy, multiply x and r by the root of {qam.energy:g}, and n0 by "
            f"{qam.energy:g}."
        )
    n0 = call.n0.to(x.device).expand(leading).reshape(-1, 1, 1)
    observation = Observation.of(Channel(call.h), call.r.reshape(-1, antennas, vectors).mT, n0)
    return LinkBatch(observation, qam.slice(x) * (x != 0), qam)


def check_signal_model(batch: LinkBatch) -> None:
    """Warn if r is much further from H·x than noise or an estimated channel would explain."""
    seen = batch.observation
    left, received = (power(r).mean() for r in (seen.r - batch.x @ seen.channel.h.mT, seen.r))
    if left > max(4 * seen.n0.mean(), received / 2):
        warn(
            f"The data do not follow r = H·x + noise: r − H·x has a power of {left:.3g}, where n0 "
            f"is {seen.n0.mean():.3g}. Check the scale of r and h, and whether h is conjugated."
        )


class LinkDataModule(lightning.LightningDataModule):
    """New batches in every training step, and fixed ones for validation and test.

    The three come from separate random streams, and each process trains on batches of its own.

    Args:
        antennas: As for `unfolded.train`.
        users: As for `unfolded.train`.
        qam: As for `unfolded.train`.
        snr_db: The training SNR, or its lowest and highest value. By default, a short simulation
            finds them. Validation and test are at the centre.
        channel: As for `unfolded.train`.
        impairments: As for `unfolded.train`.
        seed: As for `unfolded.train`.
        batch_symbols: The symbols in a batch.
        vectors_per_channel: The vectors that share a channel.
        steps_per_epoch: The training batches between two validations.
        validation_symbols: The symbols in the validation set, and in the test set.

    Raises:
        UnfoldedError: If a size or the channel is invalid.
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
        settings = TrainSettings.of(keys)
        model, sizes = links.channel_of(settings)
        self.link = links.link_of(settings, model, sizes.filled(model))
        snrs = settings.snr_db or training_range(self.link, None)[1]
        self.snr_range = min(snrs), max(snrs)
        self.batch_symbols, self.vectors_per_channel = batch_symbols, vectors_per_channel
        self.steps_per_epoch, self.validation_symbols = steps_per_epoch, validation_symbols

    def batch(self, stream: Stream, number: int, rank: int = 0) -> LinkBatch:
        """Draw a batch. The same arguments always give the same one.

        Args:
            stream: Training, validation or test.
            number: The batch's number in that stream.
            rank: The number of the process.

        Returns:
            The batch, on the Trainer's device if there is a Trainer.
        """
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
        return batch.batch if isinstance(batch, _Sealed) else batch  # The link has put it there.

    def _fixed(self, stream: Stream) -> "_Batches":
        return _Batches(self, stream, math.ceil(self.validation_symbols / self.batch_symbols))


class _Batches:
    """An epoch. Without a Trainer, each pass over the training batches is the next epoch."""

    def __init__(self, data: LinkDataModule, stream: Stream, count: int) -> None:
        self.data, self.stream, self.count, self.passes = data, stream, count, 0

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        trainer, first, rank = self.data.trainer, 0, 0
        if self.stream is Stream.TRAIN:
            first, self.passes = self.passes * self.count, self.passes + 1
            if trainer:  # A resumed epoch may begin in its middle.
                first, rank = trainer.fit_loop.total_batch_idx + 1, trainer.global_rank
        for number in range(first, first + self.count):
            batch = self.data.batch(self.stream, number, rank)
            yield _Sealed(batch) if trainer and trainer.state.status == "running" else batch


class _Sealed:
    """Keeps Lightning from casting a batch field by field. It is in the right precision already."""

    def __init__(self, batch: LinkBatch) -> None:
        self.batch = batch

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("batch"), name)
