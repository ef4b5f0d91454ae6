"""Which files hold training, validation or test data, by names such as H_test.npy or val/3.mat."""

import re
from collections.abc import Sequence
from itertools import takewhile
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
    parts = {path: path.absolute().parts for path in paths}
    levels = zip(*(names[:-1] for names in parts.values()), strict=False)
    # Outer folders that give all files the same role, such as /home/dev, set none apart.
    shared = len(list(takewhile(lambda names: len({*map(named_role, {*names})}) == 1, levels)))
    roles = {path: _role(parts[path][shared:]) for path in paths}
    return roles if len(set(roles.values())) > 1 else None


def all_for_testing(paths: Sequence[Path]) -> bool:
    """Return whether every file's name marks it as test data, and no folder says otherwise."""
    return roles_of(paths) is None and all(
        named_role(path.name) is Stream.TEST
        and named_role(path.absolute().parent.name) is not Stream.TRAIN
        for path in paths
    )


def named_role(name: str) -> Stream | None:
    """Return the role of a file or folder whose name has the `WORDS` of exactly one."""
    words = " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)).lower()
    named = [role for role in WORDS if re.search(rf"\bh?({WORDS[role]})(set|data)?\b", words)]
    return named[0] if len(named) == 1 else None


def _role(parts: Sequence[str]) -> Stream:
    """A folder such as train decides, then one such as drive_test, and last the file's name."""
    folders, plain = parts[-2::-1], "|".join(WORDS.values())
    names = [*(name for name in folders if re.fullmatch(plain, name.lower())), *folders, parts[-1]]
    return next((role for role in map(named_role, names) if role is not None), Stream.TRAIN)
