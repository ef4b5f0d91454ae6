"""The user's callbacks: what is refused, and what is mended."""

from collections.abc import Sequence
from pathlib import Path

from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging, WeightAveraging

from unfolded.errors import UnfoldedError, suggestion
from unfolded.files import user_path

METRICS = ("loss", "validation_ber", "best_ber", "snr_db")


def check_callbacks(callbacks: Sequence[Callback]) -> None:
    """Refuse what would fail only after an epoch."""
    # A callback of the user's own may log further metrics, and so may a monitor of Lightning's.
    closed = all(type(c).__module__.startswith("lightning.") for c in callbacks)
    closed = closed and not any(type(c).__name__.endswith("Monitor") for c in callbacks)
    for callback in callbacks:
        if isinstance(callback, WeightAveraging | StochasticWeightAveraging):
            raise UnfoldedError(
                f"{type(callback).__name__} does not apply: the table is the one that does best "
                "on validation data, not the last weights. Leave that callback out."
            )
        monitor = getattr(callback, "monitor", None)
        if closed and monitor not in (None, *METRICS, "step", "epoch"):
            raise unknown_monitor(str(monitor))


def restore_urls(callbacks: Sequence[Callback]) -> None:
    """ModelCheckpoint takes a file:// URL for a relative path. Give it the one that was meant."""
    mistaken = str(Path.cwd().resolve() / "file:")
    for callback in callbacks:
        if isinstance(callback, ModelCheckpoint) and str(callback.dirpath).startswith(mistaken):
            callback.dirpath = str(
                user_path("file://" + Path(str(callback.dirpath).removeprefix(mistaken)).as_posix())
            )


def unknown_monitor(name: str) -> UnfoldedError:
    return UnfoldedError(
        f"A callback monitors {name}, which is not logged.{suggestion(name, METRICS)} "
        f"Use one of: {', '.join(METRICS)}."
    )
