"""The progress bar of long work, which shows on a terminal or in Jupyter once that has taken a while."""

from __future__ import annotations

from typing import Any, TypeAlias

Progress: TypeAlias = Any  # a tqdm bar
DELAY = 2.0  # seconds


def progress_bar(description: str, total: int = 0) -> Progress:
    from tqdm.auto import tqdm  # It is slow to import in Jupyter.

    shape = "{l_bar}{bar}| {elapsed}<{remaining}"
    return tqdm(
        desc=description, total=total, delay=DELAY, disable=None, leave=False, bar_format=shape
    )
