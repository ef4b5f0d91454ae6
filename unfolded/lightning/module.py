"""The LightningModule that trains a detector under a user's own Trainer."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self

import lightning
import torch
from torch import Tensor, nn

from unfolded.detectors.base import check_simulated
from unfolded.errors import UnfoldedError, warn
from unfolded.files import user_path
from unfolded.lightning.data import LinkBatch, check_signal_model, recorded
from unfolded.link.qam import QAM
from unfolded.link.tracing import full_precision
from unfolded.models import fingerprint, identity, outputs, registry
from unfolded.models.table_detector import TableDetector
from unfolded.runs.config import compose
from unfolded.runs.method import build_loss, build_optimization
from unfolded.tables.reading.checkpoint import is_torch_file, read_checkpoint
from unfolded.tables.table import Table
from unfolded.training.loop.data import match_precision
from unfolded.training.optimization import NO_GRADIENT
from unfolded.training.preset import Preset

HALVES = {"bf16-true": torch.bfloat16, "16-true": torch.float16}
SETTINGS = "detector_module"  # The key of a checkpoint that holds what rebuilds the module.


class DetectorModule(lightning.LightningModule):
    """Trains a detector in place. It logs `loss`, `validation_ber` and `test_ber`.

    A batch comes from `LinkDataModule`, or is (r, h, n0, x): the arguments of `detector(r, h, n0)`,
    and the sent symbols in the shape of its result.

    Args:
        detector: A `Network`, or a trainable detector such as `detector(table, trainable=True)`.
        loss: As for `unfolded.train`.
        optimizer: Likewise. Its schedule spans the Trainer's steps.
        learning_rate: By default, that of `unfolded.train`.

    Attributes:
        detector: The one that was given.

    Raises:
        UnfoldedError: If the detector has nothing to train.
    """

    def __init__(
        self,
        detector: nn.Module,
        loss: Any = "layers",
        optimizer: Any = "adam",
        learning_rate: float | None = None,
    ) -> None:
        super().__init__()
        self.detector: Any = detector
        if self._is_bare and not hasattr(detector, "system"):
            raise UnfoldedError("DetectorModule takes an unfolded.Network, or a table's detector.")
        if not any(parameter.requires_grad for parameter in detector.parameters()):
            raise UnfoldedError(
                "The detector has nothing to train. Pass trainable=True, or call make_trainable()."
            )
        check_simulated(detector)
        self._stepped: list[bool] = []
        self._data_checked = False
        self._settings = {"loss": loss or "layers", "optimizer": optimizer or "adam"}
        config = compose("train", self._settings)
        self.loss = build_loss(config["loss"])
        self.optimization = build_optimization(config["optimizer"])
        usual_rate = self._its_model().preset_defaults.get("learning_rate", Preset.learning_rate)
        self.learning_rate = usual_rate if learning_rate is None else learning_rate

    @property
    def table(self) -> Table:
        """The detector as it is now, to save, evaluate or export."""
        return self._its_model().own_table() if self._is_bare else self.detector.table

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """Open a checkpoint without running code from it. Import your network's class first.

        Args:
            checkpoint_path: The path of the file that Lightning wrote.
            map_location: As in Lightning.
            hparams_file: As in Lightning, for a checkpoint of this module.
            strict: As in Lightning.
            weights_only: It is always true here.
            **kwargs: They replace the saved arguments of the constructor. A loss or an optimiser
                that was an object is not saved, so give it again to go on training. `model` is as
                for `unfolded.detector`.

        Returns:
            The module as it was saved.

        Raises:
            UnfoldedError: If the file is no such checkpoint, or the class has changed.
        """
        model = kwargs.pop("model", None)
        if "detector" not in kwargs:
            if hasattr(checkpoint_path, "read"):
                raise UnfoldedError(
                    "load_from_checkpoint takes a path, not an open file. Pass the file's path, "
                    "after saving it if it is only in memory."
                )
            table, path = Table.load(checkpoint_path), user_path(checkpoint_path)
            saved = read_checkpoint(path).get(SETTINGS, {}) if is_torch_file(path) else {}
            detector = _rebuilt(table, saved, model)
            kwargs = saved.get("arguments", {}) | {"detector": detector} | kwargs
            if not saved:  # It is a table, or a checkpoint of `unfolded.train`.
                is_device = isinstance(map_location, str | torch.device)
                return cls(**kwargs).to(map_location if is_device else "cpu")
            for name in (name for name in ("loss", "optimizer") if name not in kwargs):
                warn(f"The checkpoint cannot hold your {name}. To train on, pass it as {name}=.")
        return super().load_from_checkpoint(
            checkpoint_path, map_location, hparams_file, strict, weights_only=True, **kwargs
        )

    def forward(self, batch: Any) -> list[Tensor]:
        """Each layer's output, in single precision at least."""
        batch = self._checked(batch)
        seen = batch.observation
        with self._precision(seen.r):
            if not self._is_bare:
                return self.detector.by_layer(seen)
            found = outputs.checked(self.detector(seen, batch.qam), seen, batch.qam, self.detector)
        return [output if output.is_complex() else output.to(seen.n0) for output in found]

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        batch = self._checked(batch)
        layers = self(batch)
        with full_precision(batch.x):
            loss = self.loss(layers, batch.x, batch.qam)
        self.log("loss", loss, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._log_ber("validation_ber", self._checked(batch))

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        self._log_ber("test_ber", self._checked(batch))

    def configure_optimizers(self) -> Any:
        steps = self.trainer.estimated_stepping_batches
        steps = steps if steps > 0 else math.inf
        trained = (parameter for parameter in self.parameters() if parameter.requires_grad)
        return self.optimization.configured(trained, self.learning_rate, lambda step: step / steps)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        self._stepped.append(self.optimization.clip([self.parameters()]))

    def on_train_epoch_end(self) -> None:
        stepped, self._stepped = self._stepped, []
        if stepped and not any(stepped) and self.trainer.precision != "16-mixed":
            raise UnfoldedError(NO_GRADIENT)
        if skipped := stepped.count(False):
            warn(f"{skipped} of {len(stepped)} steps had no finite gradient, and were left out.")

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise UnfoldedError(
                "The Trainer has chosen Apple's mps, which has no double precision. "
                'Use Trainer(accelerator="cpu").'
            )
        match_precision(self, self.trainer)
        if stage == "fit":
            try:
                if self._is_bare:
                    self._its_model().check_rebuilt()
                registry.detector(self.table)
            except UnfoldedError as error:
                warn(f"The table of this training will not load again. {error}")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        try:
            checkpoint["tables"] = [self.table.to_dict()]
        except UnfoldedError:  # `setup` has warned of it.
            return
        arguments = self._settings | {"learning_rate": self.learning_rate}
        checkpoint[SETTINGS] = {
            "arguments": {name: x for name, x in arguments.items() if identity.is_plain(x)},
            "is_bare": self._is_bare,
            "qam": None if self._is_bare else self.detector._order,
            "frozen": [name for name, x in self.detector.named_parameters() if not x.requires_grad],
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """With `ckpt_path=`, the weights go into this object, whichever class trained them."""
        # If the weights do not fit, Lightning reports that itself afterwards.
        with suppress(KeyError, RuntimeError, UnfoldedError):
            self.load_state_dict(checkpoint["state_dict"])
            if fingerprint.differ(Table.from_dict(checkpoint["tables"][0]), self.table):
                warn(
                    "With the checkpoint's weights, this detector does not give the outputs that "
                    "the trained one gave. Give it the class and the arguments of that training, "
                    "or use DetectorModule.load_from_checkpoint."
                )

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Complex numbers have no half precision, so "bf16-true" and "16-true" run as mixed."""
        if self._trainer and kwargs.get("dtype") == HALVES.get(self.trainer.precision, "none"):
            return self
        return super().to(*args, **kwargs)

    @property
    def _is_bare(self) -> bool:
        """Whether the detector is a network as its author wrote it."""
        return not isinstance(self.detector, TableDetector)

    def _its_model(self) -> Any:
        return registry.as_model(self.detector) if self._is_bare else self.detector.model

    @contextmanager
    def _precision(self, like: Tensor) -> Iterator[None]:
        """A network's real products may have 16 bits, but not those of a table's iteration."""
        with ExitStack() as stack:
            if (half := torch.get_default_dtype()) in HALVES.values():
                torch.set_default_dtype(torch.float32)
                stack.callback(torch.set_default_dtype, half)
                stack.enter_context(torch.autocast(like.device.type, half))
            if not self._is_bare:
                stack.enter_context(full_precision(like))
            yield

    def _log_ber(self, name: str, batch: LinkBatch) -> None:
        estimate, qam = outputs.estimate(self(batch)[-1], batch.qam), batch.qam
        errors, bits = qam.bit_errors(estimate, batch.x).sum(), int(qam.carried(batch.x).sum())
        self.log(name, errors.double() / bits, prog_bar=True, batch_size=bits, sync_dist=True)

    def _checked(self, batch: Any) -> LinkBatch:
        qam = QAM(self.detector.system.qam) if self._is_bare else self.detector.qam
        if not hasattr(batch, "observation"):
            double = self._is_bare and next(self.parameters()).real.dtype == torch.float64
            kind = torch.complex128 if double else torch.complex64 if self._is_bare else None
            batch = recorded(batch, qam, kind)
            if not self._data_checked:
                self._data_checked = True
                check_signal_model(batch)
        antennas, users = batch.observation.channel.h.shape[1:]
        fits = qam.order == batch.qam.order
        if self._is_bare:
            system = self.detector.system
            fits &= system.antennas == antennas
            fits &= system.users == users or self.detector.any_users
        else:
            self.detector.check(antennas, users)
        if not fits:
            served = self.detector.system if self._is_bare else f"{qam.order}-QAM"
            raise UnfoldedError(
                f"The data are for {antennas}x{users} {batch.qam.order}-QAM, and the detector for "
                f"{served}. Give both the same antennas, users and qam."
            )
        return batch


def _rebuilt(table: Table, saved: dict[str, Any], model: Any) -> nn.Module:
    """The detector that a checkpoint's table and `saved` settings stand for."""
    detector: Any = registry.detector(table, saved.get("qam"), trainable=True, model=model)
    detector = detector.network if saved.get("is_bare") else detector
    for name, weight in detector.named_parameters():
        weight.requires_grad_(weight.requires_grad and name not in saved.get("frozen", ()))
    return detector
