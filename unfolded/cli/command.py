"""What a command is, and how Ctrl-C ends one that is still loading."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

INTERRUPTED = 130


class Command(NamedTuple):
    name: str  # Also that of its config.
    function: str  # As MODULE:NAME. It loads torch, so it is imported last.
    summary: str

    @property
    def has_folder(self) -> bool:
        """Whether it works in an `output_dir`, and can resume there."""
        return self.name in ("train", "evaluate")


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
