"""Which files hold training, validation or test data, by names such as H_test.npy or val/3.mat."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from unfolded.link.streams import Stream

WORDS = {
    Stream.TRAIN: "train|training",
    Stream.VALIDATION: "val|valid|validation|validate|dev",
    Stream.TEST: "test|testing|eval|evaluation",
}


def roles_of(paths: Sequence[Path]) -> dict[Path, Stream] | None:
    """Each file's role, or None unless the names set some files apart from the others.

    Beside files that are named for validation or test, one without such a name is for training.
    """
    absolute = [path.absolute() for path in paths]
    try:
        shared = len(Path(os.path.commonpath(absolute)).parts)
    except ValueError:  # They are on different drives.
        shared = 0
    roles = {path: _role(full.parts[shared:]) for path, full in zip(paths, absolute, strict=True)}
    return roles if len(set(roles.values())) > 1 else None


def all_for_testing(paths: Sequence[Path]) -> bool:
    """Return whether every file's name marks it as test data."""
    return all(_role([path.name]) is Stream.TEST for path in paths)


def _role(parts: Sequence[str]) -> Stream:
    """By the innermost name that has exactly one of the `WORDS`."""
    for part in reversed(parts):
        words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", part)]
        named = [
            role
            for role, pattern in WORDS.items()
            if any(re.fullmatch(rf"h?({pattern})(set|data)?", word) for word in words)
        ]
        if len(named) == 1:
            return named[0]
    return Stream.TRAIN
