"""Progress bars that fit 80 columns."""

import shutil
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

WIDTH = 80
COUNTED = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {elapsed}{postfix}"
UNCOUNTED = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"


def progress_bar(
    title: str, items: Iterable[Any] | None = None, counted: bool = True, **options: Any
) -> tqdm:
    return tqdm(
        items,
        desc=title if len(title) <= 32 else f"{title[:29]}...",
        bar_format=COUNTED if counted else UNCOUNTED,
        ncols=min(WIDTH, shutil.get_terminal_size().columns) - 1,
        mininterval=1,
        **options,
    )
