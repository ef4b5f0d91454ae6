"""unfolded-train"""

from unfolded.cli.command import Command, launch

COMMAND = Command(
    "train", "unfolded.runs.training:train", "Learn the table of an unrolled detector."
)


def main() -> None:
    launch(COMMAND)
