"""Starts a command under Hydra, and turns whatever the user can mend into one message."""

import os
import re
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from unfolded.cli import schema
from unfolded.errors import UnfoldedError

PACKAGE = Path(__file__).resolve().parents[1]
# An install has conf/ inside the package; a checkout has it beside the package.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"


def launch(config_name: str, task: Callable[[DictConfig], None]) -> None:
    """Run `task` on the command line's config. HYDRA_FULL_ERROR=1 brings tracebacks back."""
    schema.register()
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1"
    expected = () if debugging else (UnfoldedError, HydraException, OmegaConfBaseException, OSError)

    @wraps(task)
    def job(config: DictConfig) -> None:
        try:
            task(config)
        except expected as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise  # Hydra then names the job that failed.
            sys.exit(f"Error: {explain(error)}")

    os.environ["HYDRA_FULL_ERROR"] = "1"  # So that Hydra hands errors on, and does not print them.
    try:
        hydra.main(str(CONF), config_name, version_base="1.3")(job)()
    except KeyboardInterrupt:
        print("\nInterrupted. The same command and output_dir resume the run.", file=sys.stderr)
        sys.exit(130)
    except expected as error:
        sys.exit(f"Error: {explain(error)}")
    finally:
        if not debugging:
            del os.environ["HYDRA_FULL_ERROR"]


def explain(error: BaseException) -> str:
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, UnfoldedError):
            return str(cause)
        if isinstance(cause, MissingMandatoryValue):
            return f"{cause.full_key} has no default. Pass {cause.full_key}=VALUE."
        cause = cause.__cause__
    if isinstance(error, OSError) and not isinstance(error, HydraException):
        return f"{error}. Check the path, its permissions and the free space."
    text = str(error).split("\nConfig search path")[0].strip()
    if unknown := re.match(r"Could not override '([^']*)'\.\nTo append", text):
        return f"There is no key {unknown[1]}. Check its spelling; --help lists all keys."
    if re.search(r"hydra/launcher/(joblib|submitit_local|submitit_slurm)'", text):
        return (
            "That launcher is not installed. Install it with: "
            "pip install hydra-joblib-launcher hydra-submitit-launcher"
        )
    if isinstance(detail := error.__cause__, OmegaConfBaseException):
        text += f": {str(detail).splitlines()[0]}"
    return f"{text}\nSee --help for the keys and their values."
