"""Runs a command under Hydra, and turns whatever the user can mend into one message."""

import contextlib
import hashlib
import os
import pkgutil
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded.cli import messages
from unfolded.cli.arguments import Arguments
from unfolded.cli.command import Command, loading
from unfolded.cli.help import help_text
from unfolded.compat import schema
from unfolded.errors import UnfoldedError, UnfoldedWarning, suggestion, warn
from unfolded.files import print_any_text
from unfolded.runs import conf_files
from unfolded.runs.conf_files import CONF
from unfolded.runs.config import compose
from unfolded.runs.sweeps import state as sweep_state

EXPECTED = (UnfoldedError, HydraException, OmegaConfBaseException, OSError)


def run(command: Command, words: Sequence[str]) -> None:
    expected = () if os.environ.get("HYDRA_FULL_ERROR") == "1" else EXPECTED
    name, arguments = _run_name(words), None
    print_any_text()

    sweeps = sweep_state.begun  # A launcher sends it to its workers along with `job`.

    def job(config: DictConfig) -> float | None:
        try:
            return _job(command, config, sweeps, bool(arguments and arguments.own_config))
        except expected as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise  # Hydra then names the job that failed.
            sys.exit(messages.explain(error, command))

    try:
        with loading():
            arguments = Arguments.parse(words, command)
            if arguments.reads_own_files:
                schema.register(lambda name: conf_files.read(CONF / name))
            if arguments.wants_help:
                _print_help(help_text(command, arguments.overrides, arguments.choices))
                return
        # With HYDRA_FULL_ERROR, Hydra hands errors on, and does not print them.
        with (
            _process(arguments.words, HYDRA_FULL_ERROR="1", UNFOLDED_RUN=name),
            sweep_state.until_exit,
        ):
            hydra.main(str(CONF), command.name, version_base="1.3")(job)()
    except KeyboardInterrupt:
        if not command.has_folder or arguments is None:
            raise KeyboardInterrupt from None
        added = "" if arguments.names_folder else f" with output_dir=outputs/{command.name}/{name}"
        raise KeyboardInterrupt(f"The same command{added} resumes the run.") from None
    except expected as error:
        sys.exit(messages.explain(error, command))


def _print_help(text: str) -> None:
    """A reader such as `head` may leave early. Python's last flush must then not fail again."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


def _job(
    command: Command, config: DictConfig, sweeps: Sequence[Path], has_own_config: bool
) -> float | None:
    """Call the command's function. In a sweep, this returns the job's score."""
    hydra_config = HydraConfig.get()
    with contextlib.chdir(hydra_config.runtime.cwd), warnings.catch_warnings():
        warnings.simplefilter("always", UnfoldedWarning)
        warnings.showwarning = messages.show_warning
        keys = _keywords(command, config)
        with loading():
            function = pkgutil.resolve_name(command.function)
        if command.has_folder and not has_own_config:
            function = partial(_call_with_given, function, command, hydra_config.overrides.task)
        if hydra_config.mode != RunMode.MULTIRUN or "output_dir" not in keys:
            function(**keys)
            return None
        from unfolded.runs.sweeps.job import run_job  # It loads torch.

        return run_job(command.name, function, keys, sweeps)


def _call_with_given(
    function: Callable[..., Any], command: Command, overrides: Sequence[str], /, **keys: Any
) -> Any:
    """Pass on only the keys that were typed or differ from their defaults, as Python would."""
    typed = {text.lstrip("+").partition("=")[0] for text in overrides}
    typed_groups = {key.partition(".")[0] for key in typed}
    defaults = compose(command.name, {})
    given = {k: v for k, v in keys.items() if k in typed_groups or v != defaults[k]}
    for group in {"channel", "impairments"} - typed:
        node, usual = given.get(group), defaults[group]
        if isinstance(node, dict) and node.get("_target_") == usual.get("_target_"):
            given[group] = {
                name: value
                for name, value in node.items()
                if f"{group}.{name}" in typed or (name, value) not in usual.items()
            }
    return function(**given)


def _keywords(command: Command, config: DictConfig) -> dict[str, Any]:
    """The resolved config. A key added with + may serve an interpolation, unless it is a typo."""
    keys: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    known = conf_files.command(command.name)
    for key in sorted(keys.keys() - known.keys()):
        if close := suggestion(key, known):
            raise UnfoldedError(f"There is no key {key}.{close}")
        warn(f"{key} is no key of unfolded-{command.name}, and has no effect of its own.")
        del keys[key]
    return keys


def _run_name(words: Sequence[str]) -> str:
    """A default folder's name. All tasks of a SLURM job find the same one, after a requeue too."""
    if job := os.environ.get("SLURM_JOB_ID"):
        return f"slurm-{job}-{hashlib.sha256(repr(list(words)).encode()).hexdigest()[:8]}"
    return f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:6]}"


@contextlib.contextmanager
def _process(words: Sequence[str], **variables: str) -> Iterator[None]:
    """Hydra reads the process's own arguments and environment."""
    argv, before = sys.argv, {name: os.environ.get(name) for name in variables}
    sys.argv = [argv[0], *words]
    os.environ.update(variables)
    try:
        yield
    finally:
        sys.argv = argv
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
