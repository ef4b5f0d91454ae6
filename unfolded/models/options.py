"""The options that a model may state in its `option_names`. The core names them only here."""

from typing import NamedTuple


class Option(NamedTuple):
    """A number that some models can run with, and that is a key of the commands.

    Attributes:
        letter: Marks it in a detector's name, as p does in adaptive_p8.
        singular: What one of them is called.
        always_recorded: Whether results.csv has it at its default too.
    """

    default: int
    letter: str
    singular: str
    always_recorded: bool = False


OPTIONS = {"branches": Option(1, "x", "branch", True), "paths": Option(0, "p", "path")}
