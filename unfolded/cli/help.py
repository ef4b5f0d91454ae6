"""--help, made from the comments in conf/."""

import re
import textwrap
from pathlib import Path
from typing import Any

import hydra
from omegaconf import OmegaConf

from unfolded.cli.command import Command
from unfolded.runs import conf_files
from unfolded.runs.conf_files import CONF, flattened

FOOTER = """\
Set any key as key=value. With a group's option, as in `channel=file --help`,
its keys are listed too. -m sweeps over values such as users=16,32. The manual
is in README.md and docs/."""


def help_text(command: Command, overrides: list[str], choices: dict[str, str]) -> str:
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        config = hydra.compose(command.name, overrides)
    values: Any = OmegaConf.to_container(config)
    meanings = _meanings(command, choices)
    lines = [f"unfolded-{command.name}: {command.summary}", "", "Keys, with their values:"]
    for key, value in flattened(values).items():
        if not key.endswith("_target_") and not key.startswith("detector."):
            shown = re.sub(r"\$\{.*\}", "...", "null" if value is None else str(value))
            shown = shown.lower() if isinstance(value, bool) else re.sub("[ ']", "", shown)
            lines.append(_entry(f"{key}={shown}", meanings.get(key, "")))
    for group, default in _groups(command).items():
        lines += ["", f"{group}= one of:"]
        for name in conf_files.options(group):
            comment = re.search(
                r"(?m)^# (?!@)(.*)", (CONF / group / f"{name}.yaml").read_text("utf-8")
            )
            term = f"{name} (default)" if name == default else name
            lines.append(_entry(term, comment[1] if comment else ""))
    return "\n".join([*lines, "", FOOTER])


def all_keys(command: Command) -> list[str]:
    """The keys of the command under any choice of options."""
    keys = [*flattened(conf_files.command(command.name))]
    for group in _groups(command):
        for name in conf_files.options(group):
            keys += _comments(CONF / group / f"{name}.yaml", group)
    return keys


def _groups(command: Command) -> dict[str, str | None]:
    config = conf_files.command(command.name)
    top = _comments(CONF / f"{command.name}.yaml", "")
    return {k: v for k, v in config.items() if (CONF / k).is_dir() and k not in top}


def _meanings(command: Command, choices: dict[str, str]) -> dict[str, str]:
    files = [(CONF / f"{name}.yaml", "") for name in ("command", "run", command.name)]
    for group in _groups(command):
        chosen_last = sorted(conf_files.options(group), key=lambda name: name == choices.get(group))
        files += [(CONF / group / f"{name}.yaml", group) for name in chosen_last]
    return {key: text for file in files for key, text in _comments(*file).items() if text}


def _comments(path: Path, group: str) -> dict[str, str]:
    """The comment beside each key of a file, by the key's dotted name."""
    text = path.read_text("utf-8")
    prefix = [group] if group and "@package _global_" not in text else []
    found: dict[str, str] = {}
    stack: list[str] = []
    for indent, key, comment in re.findall(r"(?m)^( *)(\w+):.*?(?:  # (.*))?$", text):
        stack[len(indent) // 2 :] = [key]
        found[".".join([*prefix, *stack])] = comment
    return found


def _entry(term: str, meaning: str) -> str:
    indent = " " * 34
    head = f"  {term}".ljust(len(indent) - 2) + "  "
    if len(head) <= len(indent):
        return (
            textwrap.fill(meaning, 80, initial_indent=head, subsequent_indent=indent)
            or head.rstrip()
        )
    body = textwrap.fill(meaning, 80, initial_indent=indent, subsequent_indent=indent)
    return f"{textwrap.fill(head, 80, subsequent_indent='    ')}\n{body}".rstrip()
