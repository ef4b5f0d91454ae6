"""unfolded-export"""

from unfolded.cli.command import Command, launch

COMMAND = Command(
    "export",
    "unfolded.runs.exporting:export_tables",
    "Write tables for MATLAB, C, spreadsheets and papers.",
)


def main() -> None:
    launch(COMMAND)
