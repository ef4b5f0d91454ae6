"""Errors and warnings as the terminal shows them."""

import re
import sys
import textwrap
from typing import Any

from hydra.errors import HydraException
from omegaconf.errors import MissingMandatoryValue

from unfolded.cli.command import Command
from unfolded.cli.help import all_keys
from unfolded.errors import UnfoldedError, UnfoldedWarning, suggestion
from unfolded.runs import conf_files

WIDTH = 80
LONGEST_PATH = 255  # Of a name on Linux, and about that of a whole path on Windows.


def show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    text = f"{'' if category is UnfoldedWarning else f'{category.__name__}: '}{message}"
    if not sys.stderr.isatty():  # Whole lines are easier to search for in a log.
        print(f"Warning: {text}", file=sys.stderr)
        return
    for line in f"Warning: {text}".splitlines():
        print(textwrap.fill(line, WIDTH, break_long_words=False), file=sys.stderr)


def explain(error: BaseException, command: Command) -> str:
    return f"Error: {_cause_and_remedy(error, command)}"


def _cause_and_remedy(error: BaseException, command: Command) -> str:
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, UnfoldedError):
            return str(cause)
        if isinstance(cause, MissingMandatoryValue):
            return f"{cause.full_key} has no default. Pass {cause.full_key}=VALUE."
        cause = cause.__cause__
    if isinstance(error, BrokenPipeError):
        return "The program that read the output has ended. Repeat the command without the pipe."
    too_long = isinstance(error, OSError) and len(str(error.filename)) > LONGEST_PATH
    if too_long:
        return (
            f"{error}. Choose a shorter name. In a sweep, leave keys out of it with "
            "hydra.job.config.override_dirname.exclude_keys."
        )
    if isinstance(error, OSError) and not isinstance(error, HydraException):
        return f"{error}. Check the path, its permissions and the free space."
    text = str(error).split("\nConfig search path")[0].strip()
    if unknown := re.match(r"Could not override '([^']*)'\.", text):
        key, known = unknown[1], all_keys(command)
        group = key.partition(".")[0]
        if group != "trainer" and (advice := conf_files.advice_on(key)):
            return f"The chosen {group} has no key {key}.{advice}"
        if key in known or group in ("trainer", "detector"):
            return (
                f"The chosen {group} has no key {key}. Choose a {group} that has it, or add it "
                f"with +{key}=VALUE."
            )
        remedy = suggestion(key, known) or " Check its spelling; --help lists all keys."
        return f"There is no key {key}.{remedy}"
    if re.search(r"hydra/launcher/(joblib|submitit_local|submitit_slurm)'", text):
        return (
            "That launcher is not installed. Install it with: "
            "pip install hydra-joblib-launcher hydra-submitit-launcher"
        )
    if "hydra/sweeper/optuna'" in text:
        return "That sweeper is not installed. Install it with: pip install hydra-optuna-sweeper"
    if error.__cause__ and str(error.__cause__):
        text += f": {str(error.__cause__).splitlines()[0]}"
    return f"{text}\nSee --help for the keys and their values."
