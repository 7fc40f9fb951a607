"""Runs notebooks, and saves them with their outputs."""

from __future__ import annotations

import argparse
import base64
import io
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

HERE = Path(__file__).parent


def _is_worth_keeping(output: NotebookNode) -> bool:
    """Progress bars are not, and warnings name the paths of the machine that ran them."""
    is_widget = any("widget" in kind for kind in output.get("data", ()))
    return output.get("name") != "stderr" and not is_widget


def _shrunk(output: NotebookNode) -> NotebookNode:
    """A plot has few colours, and takes a third of the space with a palette."""
    if "image/png" in output.get("data", ()):
        picture = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"])))
        picture = picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        picture.save(smaller := io.BytesIO(), "png", optimize=True)
        output.data["image/png"] = base64.b64encode(smaller.getvalue()).decode()
    return output


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(HERE.glob("*.ipynb")))
    parser.add_argument("--small", action="store_true", help="less data, as in the tests")
    parser.add_argument("--into", type=Path, default=HERE)
    given = parser.parse_args()
    if given.small:
        os.environ["FJLT_SMALL"] = "1"
    given.into.mkdir(parents=True, exist_ok=True)
    for path in given.notebooks:
        notebook = nbformat.read(path, 4)
        NotebookClient(notebook, timeout=1200, kernel_name="python3", record_timing=False).execute()
        notebook.metadata.pop("widgets", None)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = list(map(_shrunk, filter(_is_worth_keeping, cell.outputs)))
        nbformat.write(notebook, given.into / path.name)
        print(given.into / path.name)


if __name__ == "__main__":
    main()
