"""Starts a command."""

import gc
import sys

from unfolded.cli.command import INTERRUPTED, Command, loading


def launch(command: Command) -> None:
    """Run a command on `sys.argv`. HYDRA_FULL_ERROR=1 brings tracebacks back."""
    gc.set_threshold(100_000)  # Collecting while torch and Lightning load takes a second.
    with loading():
        from unfolded.cli.application import run

    try:
        run(command, sys.argv[1:])
    except KeyboardInterrupt as interrupt:
        print(f"\nInterrupted. {interrupt}".rstrip(), file=sys.stderr)
        sys.exit(INTERRUPTED)
