"""A command and its start. It imports little, so that an early Ctrl-C finds its handler set."""

import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import NamedTuple

INTERRUPTED = 130


class Command(NamedTuple):
    name: str  # Also that of its config.
    function: str  # As MODULE:NAME. It loads torch, so it is imported last.
    summary: str


@contextmanager
def loading() -> Iterator[None]:
    """Ctrl-C ends the process at once: an import that is cut short fails in its own ways."""

    def leave(*_: object) -> None:
        os.write(2, b"\nInterrupted.\n")
        os._exit(INTERRUPTED)

    main = threading.current_thread() is threading.main_thread()
    if ours := main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def launch(command: Command) -> None:
    """Run a command on `sys.argv`. HYDRA_FULL_ERROR=1 brings tracebacks back."""
    gc.set_threshold(100_000)  # Collecting while torch and Lightning load takes a second.
    atexit.register(gc.freeze)  # So does collecting them as the process ends.
    with loading():
        run = import_module("unfolded.cli.application").run

    try:
        run(command, sys.argv[1:])
    except KeyboardInterrupt as interrupt:
        print(f"\nInterrupted. {interrupt}".rstrip(), file=sys.stderr)
        sys.exit(INTERRUPTED)
