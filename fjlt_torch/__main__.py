"""`python -m fjlt_torch demo` shows the library at work, and `check` tests it on this device."""

from __future__ import annotations

import argparse
import sys

import torch

from fjlt_torch import _checks
from fjlt_torch._commands.check import check
from fjlt_torch._commands.demo import demo

__all__: list[str] = []


def _main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fjlt_torch", description=__doc__)
    parser.add_argument("command", choices=["demo", "check"])
    default = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", default=default, help=f"default: {default}")
    arguments = parser.parse_args()
    try:
        device = _checks.resolve_device(arguments.device)
    except (RuntimeError, AssertionError) as error:
        parser.error(f"cannot use --device {arguments.device}: {str(error).splitlines()[0]}")
    if arguments.command == "check":
        return 0 if check(device) else 1
    demo(device)
    return 0


if __name__ == "__main__":
    sys.exit(_main())
