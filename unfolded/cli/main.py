"""The commands. This file imports little, so that an early Ctrl-C finds its handler set."""

import atexit
import gc
import sys

from unfolded.cli.command import INTERRUPTED, Command, loading


def train() -> None:
    summary = "Learn the table of an unrolled detector."
    _launch(Command("train", "unfolded.runs.training:train", summary))


def evaluate() -> None:
    summary = "Measure detectors on the same channels, symbols and noise."
    _launch(Command("evaluate", "unfolded.runs.evaluation:evaluate", summary))


def export() -> None:
    summary = "Write tables for MATLAB, C, spreadsheets and papers."
    _launch(Command("export", "unfolded.runs.exporting:export_tables", summary))


def plot() -> None:
    summary = "Draw figures and LaTeX tables from stored results."
    _launch(Command("plot", "unfolded.runs.plotting:plot_command", summary))


def _launch(command: Command) -> None:
    """Run a command on `sys.argv`. HYDRA_FULL_ERROR=1 brings tracebacks back."""
    gc.set_threshold(100_000)  # Collecting while torch and Lightning load takes a second.
    atexit.register(gc.freeze)  # So does collecting them as the process ends.
    with loading():
        from unfolded.cli.application import run

    try:
        run(command, sys.argv[1:])
    except KeyboardInterrupt as interrupt:
        print(f"\nInterrupted. {interrupt}".rstrip(), file=sys.stderr)
        sys.exit(INTERRUPTED)
