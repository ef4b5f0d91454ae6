"""unfolded-evaluate"""

from unfolded.cli.command import Command, launch

COMMAND = Command(
    "evaluate",
    "unfolded.runs.evaluation:evaluate",
    "Measure detectors on the same channels, symbols and noise.",
)


def main() -> None:
    launch(COMMAND)
