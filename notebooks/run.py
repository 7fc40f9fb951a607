"""Runs notebooks, and writes copies that hold their outputs."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(HERE.glob("*.ipynb")))
    parser.add_argument("--small", action="store_true", help="less data, as in the tests")
    parser.add_argument("--into", type=Path, default=Path("build/notebooks"))
    given = parser.parse_args()
    if given.small:
        os.environ["FJLT_SMALL"] = "1"
    given.into.mkdir(parents=True, exist_ok=True)
    for path in given.notebooks:
        notebook = nbformat.read(path, 4)
        NotebookClient(notebook, timeout=1200, kernel_name="python3").execute()
        nbformat.write(notebook, given.into / path.name)
        print(given.into / path.name)


if __name__ == "__main__":
    main()
