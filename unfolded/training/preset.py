"""What to train, and how hard."""

from dataclasses import dataclass

from unfolded.errors import check_range


@dataclass(frozen=True)
class Preset:
    """The effort that goes into a table.

    Attributes:
        epochs: Each ends with a validation and a checkpoint. With none, only a guard is fitted.
        steps_per_epoch: Adam steps, each on a new batch.
        starts: How many starting points train side by side.
        round_epochs: After each so many epochs, the worse half of the starts drops out.
        learning_rate: Adam's, before its cosine decay. Tables with many parameters get less.
        batch_symbols: The symbols in a step, spread over channels and vectors.
        validation_symbols: The symbols in the validation set.
    """

    epochs: int = 16
    steps_per_epoch: int = 100
    starts: int = 4
    round_epochs: int = 2
    learning_rate: float = 0.06
    batch_symbols: int = 4096
    validation_symbols: int = 2**19

    def __post_init__(self) -> None:
        check_range("epochs", self.epochs, 0, 1e6)
        for name in ("steps_per_epoch", "round_epochs"):
            check_range(name, getattr(self, name), 1, 1e6)
        check_range("starts", self.starts, 1, 64)
        check_range("learning_rate", self.learning_rate, 0, 10)
        check_range("batch_symbols", self.batch_symbols, 1, 2**18)
        check_range("validation_symbols", self.validation_symbols, 1, 2**22)

    @property
    def steps(self) -> int:
        return self.epochs * self.steps_per_epoch
