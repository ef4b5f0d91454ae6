"""From a command line as people type it to one in Hydra's grammar."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from hydra.core.override_parser.types import Quote, QuotedString

from unfolded.cli.command import Command
from unfolded.cli.help import all_keys
from unfolded.errors import UnfoldedError, suggestion
from unfolded.files import matching, user_path
from unfolded.runs import conf_files

FOLDER_KEYS = ("output_dir", "hydra.run.dir", "hydra.sweep.dir")
LIST_KEYS = ("table", "channel.path", "results", "labels", "output")
TEXT_KEYS = (
    *FOLDER_KEYS,
    *LIST_KEYS,
    "init",
    "mixture",
    "channel.key",
    "logger.save_dir",
)
PATH_KEYS = ("table", "channel.path", "init", "mixture")
CONFIG_FLAGS = ("--config-name", "-cn", "--config-path", "-cp")
VALUE_FLAGS = (
    *CONFIG_FLAGS,
    "--config-dir",
    "-cd",
    "--cfg",
    "-c",
    "--package",
    "-p",
    "--info",
    "-i",
)
FLAGS = (
    *VALUE_FLAGS,
    *("--help", "-h", "--hydra-help", "--version", "--resolve", "--run", "-r", "--multirun", "-m"),
    *("--shell-completion", "-sc", "--experimental-rerun"),
)
OVERRIDE = re.compile(r"(?P<signs>\+{0,2})(?P<key>[\w./@-]+)=(?P<value>.*)", re.DOTALL)
# In `where`, a name as results show it. It may hold a comma or =, and ends before the next column.
PRINTED_NAME = re.compile(
    r"([{,]\s*(?:channel|detector|label)\s*:\s*)([^\s'\"\[][^\\]*?)(?=,\s*[\w.]+\s*:|}$)"
)


@dataclass(frozen=True)
class Arguments:
    flags: list[str]
    overrides: list[str]
    choices: dict[str, str]  # The overrides as they were typed, by key.

    @staticmethod
    def parse(words: Sequence[str], command: Command) -> "Arguments":
        flags, typed = _split(words, command)
        found = [OVERRIDE.fullmatch(word) for word in typed]
        choices = {match["key"]: match["value"] for match in found if match}
        sweep = bool({"-m", "--multirun"} & set(flags)) or choices.get("hydra.mode") == "MULTIRUN"
        added = _keys_for_trained_channel(choices) if command.name == "evaluate" else set()
        overrides = [
            _in_grammar(match, match["key"] in added, sweep) if match else word
            for word, match in zip(typed, found, strict=True)
        ]
        arguments = Arguments(flags, overrides, choices)
        overrides[:0] = arguments._implied(command, sweep)
        return arguments

    @property
    def words(self) -> list[str]:
        return [*self.flags, *self.overrides]

    @property
    def wants_help(self) -> bool:
        return bool({"--help", "-h"} & set(self.flags))

    @property
    def own_config(self) -> bool:
        return any(flag.partition("=")[0] in CONFIG_FLAGS for flag in self.flags)

    @property
    def reads_own_files(self) -> bool:
        searched = any(flag.startswith(("--config-dir", "-cd")) for flag in self.flags)
        return self.own_config or searched or "hydra.searchpath" in self.choices

    @property
    def names_folder(self) -> bool:
        return self.own_config or any(key in self.choices for key in FOLDER_KEYS)

    def _sets_key_of(self, group: str) -> bool:
        """Not counting a loss of the user's, which has none of our keys."""
        keys = {key for key in self.choices if key.startswith(f"{group}.")}
        return bool(keys) and "loss._target_" not in keys

    def _implied(self, command: Command, sweep: bool) -> list[str]:
        """The overrides that the typed ones call for."""
        typed, implied = self.choices, {}
        if "channel.path" in typed and not self.own_config:
            implied["channel"] = "file"
        for group, option in conf_files.OPTIONAL_GROUPS.items():
            if command.name == "train" and not self.own_config and self._sets_key_of(group):
                implied[group] = option
        if "ebn0_db" in typed:
            implied["snr_db"] = "null"
        if "hydra.run.dir" in typed and command.has_folder:
            implied["output_dir"] = _quoted("output_dir", typed["hydra.run.dir"], sweep)
        if self.own_config:  # A saved config has none of the settings for Hydra in conf/.
            implied |= {"hydra.run.dir": ".", "hydra.output_subdir": "null"}
            implied |= {"hydra/job_logging": "none", "hydra/hydra_logging": "none"}
        if self.own_config and command.has_folder:
            implied["hydra.sweep.dir"] = "${output_dir}"
            merge = conf_files.merge_callback(command.name)
            implied |= {f"++hydra.callbacks.merge.{key}": value for key, value in merge.items()}
        return [f"{key}={value}" for key, value in implied.items() if key.lstrip("+") not in typed]


def _keys_for_trained_channel(choices: dict[str, str]) -> set[str]:
    """The typed keys that Hydra would refuse, although a table's own channel may have them."""
    is_open = not {"channel", "channel.path", "study"} & choices.keys()
    if not (is_open or "trained" in choices.get("channel", "").split(",")):
        return set()
    chosen = "rayleigh" if is_open else "trained"
    owners = {key: conf_files.options_with(key) for key in choices if key.startswith("channel.")}
    return {key for key, names in owners.items() if names and chosen not in names}


def _in_grammar(override: re.Match[str], is_added: bool, sweep: bool) -> str:
    signs, key, value = override.groups()
    if key in TEXT_KEYS:
        value = _quoted(key, value, sweep)
    elif key == "where":
        value = PRINTED_NAME.sub(lambda name: name[1] + _in_quotes(name[2].strip()), value)
    return f"{signs or '++' * is_added}{key}={value}"


def _in_quotes(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _split(words: Sequence[str], command: Command) -> tuple[list[str], list[str]]:
    """Flags with their values, and overrides. A list that the shell has split is joined again."""
    flags, overrides, rest = [], [], list(words)
    while rest:
        word = rest.pop(0)
        if not word.startswith("-"):
            while _unclosed(word) and any("]" in later for later in rest):
                word += f" {rest.pop(0)}"
            if "=" not in word and not word.startswith("~"):
                raise UnfoldedError(
                    f"{word!r} is not of the form key=value. Put no spaces around =, and quote "
                    "a value that has spaces."
                )
            overrides.append(word)
            continue
        name, equals, value = word.partition("=")
        if name not in FLAGS:
            raise _not_a_flag(name, value if equals else next(iter(rest), ""), command)
        takes_value = name in VALUE_FLAGS and not equals and rest and not rest[0].startswith("-")
        flags += [word, rest.pop(0)] if takes_value else [word]
    return flags, overrides


def _unclosed(word: str) -> bool:
    return word.partition("=")[2].startswith("[") and word.count("[") > word.count("]")


def _not_a_flag(flag: str, value: str, command: Command) -> UnfoldedError:
    key, known = flag.lstrip("-").replace("-", "_"), all_keys(command)
    if key not in known:
        close = suggestion(key, known).removeprefix(" Did you mean ").removesuffix("?")
        if not close:
            return UnfoldedError(f"There is no option {flag}. Settings are key=value; see --help.")
        key = close
    value = value if value and not re.match(r"--?[a-z]|.*=", value) else "VALUE"
    return UnfoldedError(
        f"Settings are written as key=value. In place of {flag}, use {key}={value}."
    )


def _quoted(key: str, value: str, sweep: bool) -> str:
    """A path in quotes, unless the user has written it in Hydra's grammar."""
    value = value[1:-1] if re.fullmatch(r"(['\"])~[^'\"]*\1", value) else value
    exists = _exists(value)
    grammar = r"null|'.*'|\".*\"|\[(.*,)?\s*[{'\"].*|\[.*\],\[.*\]"
    if os.name != "nt":  # There, a backslash is no escape.
        grammar += r"|.*\\[ ,=()\[\]{}:].*"
    if not exists and key in PATH_KEYS and re.fullmatch(r"glob\(.*\)", value):
        return ",".join(_quoted("", path, False) for path in _globbed(key, value, sweep))
    if sweep:
        grammar += r"|(choice|glob|sort|shuffle)\(.*\)"
    if not exists and re.fullmatch(grammar, value):
        return value
    if not exists and key in LIST_KEYS and value[:1] + value[-1:] == "[]":
        items = (item.strip() for item in value[1:-1].split(",") if item.strip())
        return f"[{','.join(_quoted('', item, False) for item in items)}]"
    if not exists and sweep and key not in FOLDER_KEYS and "," in value:
        return ",".join(_quoted(key, item, False) for item in value.split(","))
    return _in_quotes(str(user_path(value)) if value.startswith("~") else value)


def _globbed(key: str, value: str, sweep: bool) -> list[str]:
    """The paths of glob(PATTERN) or glob(PATTERN,exclude=PATTERN). Hydra's knows only configs."""
    if not sweep:
        raise UnfoldedError(
            f"{key}={value} is a sweep. Add -m, or give the pattern without glob()."
        )
    texts = re.split(r",\s*exclude=", value[5:-1].removeprefix("include="))
    lists = (text[1:-1].split(",") if text[:1] + text[-1:] == "[]" else [text] for text in texts)
    include, *exclude = ([pattern.strip().strip("'\"") for pattern in items] for items in lists)
    paths = [path for pattern in include for path in matching(user_path(pattern))]
    for pattern in chain(*exclude):
        paths = [path for path in paths if not path.match(pattern)]
    if not paths:
        raise UnfoldedError(
            f"{key}={value} matches nothing, so the sweep has no job. Check the path."
        )
    return [str(path) for path in paths]


def _exists(value: str) -> bool:
    try:
        return value != "null" and user_path(value).exists()
    except (OSError, UnfoldedError):  # Too long to be a path, or a URL.
        return False
