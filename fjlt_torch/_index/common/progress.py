"""A progress bar that appears only when a build is slow and someone is watching."""

from __future__ import annotations

import sys
import time
from typing import Any

DELAY = 2.0  # seconds


class Progress:
    """Counts rows of work, in a `with` block."""

    def __init__(self, description: str, total: int = 0) -> None:
        self._description = description
        self.total = total
        self._done = 0
        self._start = time.monotonic()
        self._bar: Any = None

    def advance(self, amount: int) -> None:
        self._done += amount
        if self._bar is None and time.monotonic() - self._start >= DELAY and _watched():
            from tqdm import tqdm

            shape = "{l_bar}{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(
                desc=self._description, total=self.total, leave=False, bar_format=shape
            )
        if self._bar is not None:
            self._bar.update(min(self._done, self.total) - self._bar.n)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
