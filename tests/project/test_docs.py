"""The examples in the docstrings, the README and the manual, and the notebooks at a small size."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest
import torch

import fjlt_torch as ft
from support import ROOT, clustered, python

MODULES = [found.name for found in pkgutil.walk_packages(ft.__path__, "fjlt_torch.")]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_docstrings():
    results = [
        doctest.testmod(importlib.import_module(name))
        for name in [*MODULES, "fjlt_kernels._dispatch"]
    ]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 40


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch):
    text = page.read_text()
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()
    program = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    monkeypatch.chdir(tmp_path)
    if "init_process_group" in program:
        (tmp_path / "page.py").write_text(program)
        launcher = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"
        python(*launcher, "--nproc-per-node=2", "page.py", GLOO_SOCKET_IFNAME="lo")
    else:
        exec(compile(program, str(page), "exec"), {})


def test_the_reference_lists_the_whole_public_surface():
    text = (ROOT / "docs/api.md").read_text()
    public = [importlib.import_module(name) for name in MODULES if "._" not in name]
    for module in (ft, *public):
        for name in module.__all__:
            assert name in text
            value = getattr(module, name)
            own = [
                kind for kind in getattr(value, "__mro__", ()) if kind.__module__.startswith("fjlt")
            ]
            methods = [
                n
                for kind in own
                for n, f in vars(kind).items()
                if inspect.isfunction(f) and n[0] != "_"
            ]
            assert [
                n for n in methods if n not in text and n not in ("forward", "extra_repr")
            ] == []


@pytest.mark.parametrize(
    "notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)
def test_notebooks(notebook, tmp_path):
    python(ROOT / "notebooks/run.py", "--small", "--into", tmp_path, notebook)
    assert "image/png" in (tmp_path / notebook.name).read_text()


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("allowed", [2000, 20, 4])
def test_the_recipe_for_rescoring_from_disk(metric, allowed):
    recipe = re.search(r"def rescored.*?\n\n\n", (ROOT / "docs/compact.md").read_text(), re.DOTALL)
    exec(recipe[0], names := {"torch": torch, "ft": ft})
    rows, queries = clustered(2000, 32) * 10 ** torch.rand(2000, 1), clustered(50, 32, seed=1)
    index = ft.Index(32, metric, bits=8, seed=0)
    index.add(rows)
    found = names["rescored"](index, rows.numpy(), queries, 10, allow=range(allowed))
    torch.testing.assert_close(found, tuple(ft.knn(queries, rows[:allowed], 10, metric)))
