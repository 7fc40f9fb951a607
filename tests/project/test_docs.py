"""The examples in the docstrings, the README and the manual, and the notebooks at a small size."""

import doctest
import importlib
import inspect
import pkgutil
import re
import shutil
import subprocess
import sys

import pytest

import fjlt_torch as ft
from support import ROOT, python

pytest.importorskip("mkdocs", reason="the manual needs all of the `test` extra")

MODULES = [found.name for found in pkgutil.walk_packages(ft.__path__, "fjlt_torch.")]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PUBLIC = [ft, *(importlib.import_module(name) for name in MODULES if "._" not in name)]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def program_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def programs():
    """Those of today's manual, and those of each released manual. A program that is in several runs once."""
    found = {
        path.read_text(): path for path in sorted(ROOT.glob("tests/fixtures/programs/*/*.txt"))
    }
    assert len(found) >= 15
    found |= {program_of(page): page for page in PAGES if program_of(page)}
    return [
        pytest.param(
            program,
            id=str(path.relative_to(ROOT)).removeprefix("docs/"),
            marks=[pytest.mark.slow] * ("umap" in path.stem),
        )
        for program, path in found.items()
    ]


def test_docstrings():
    results = [
        doctest.testmod(importlib.import_module(name))
        for name in [*MODULES, "fjlt_kernels._dispatch"]
    ]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 40


def test_links():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", re.sub(r"(?s)```.*?```", "", page.read_text())):
            assert (page.parent / target).exists(), page


@pytest.mark.parametrize("program", programs())
def test_pages(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NUMBA_OPT", "0")  # UMAP would spend a minute more on optimising its code.
    if "init_process_group" in program:
        (tmp_path / "page.py").write_text(program)
        launcher = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"
        python(*launcher, "--nproc-per-node=2", "page.py", GLOO_SOCKET_IFNAME="lo")
    else:
        exec(compile(program, "<page>", "exec"), {})


def public_objects():
    """Each public function and class, and each method that this project defines, by its full name."""
    for module in PUBLIC:
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                yield f"{module.__name__}.{name}", value
            for kind in getattr(value, "__mro__", ()):
                for member in vars(kind) if kind.__module__.startswith("fjlt") else ():
                    is_public = member[0] != "_" and member not in ("extra_repr", "named_modules")
                    if is_public and inspect.isroutine(method := getattr(value, member)):
                        yield f"{module.__name__}.{name}.{member}", method


def test_every_parameter_is_explained():
    """A docstring may also hand over to another, with "arguments are those of `Index.search`"."""
    objects, unexplained = dict(public_objects()), []
    assert len(objects) > 150
    for name, value in objects.items():
        text = inspect.getdoc(value)
        assert text, name
        while other := re.search(r"arguments\s+are\s+those\s+of\s+`([\w.]+)`", text):
            text = text.replace(other[0], "")
            text += inspect.getdoc(
                next(objects[key] for key in objects if key.endswith(f".{other[1]}"))
            )
        for each in inspect.signature(value).parameters.values():
            is_named = each.name != "self" and each.kind not in (
                each.VAR_POSITIONAL,
                each.VAR_KEYWORD,
            )
            if is_named and not re.search(
                rf"`{each.name}[`=]|^ +{each.name}: ", text, re.MULTILINE
            ):
                unexplained.append(f"{name}({each.name})")
    assert unexplained == []


def build_site(config, folder):
    command = [sys.executable, "-m", "mkdocs", "build", "-f", config, "-d", folder]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_site_builds_and_its_reference_is_complete(tmp_path):
    done = build_site(ROOT / "mkdocs.yml", tmp_path)
    assert done.returncode == 0, done.stderr
    html = "".join(path.read_text() for path in tmp_path.glob("api/*.html"))
    assert [name for name, _ in public_objects() if f'id="{name}"' not in html] == []
    assert "<blockquote>" not in html, (
        "a doctest outside an Examples section is shown as a quotation"
    )


@pytest.mark.parametrize("link", ["missing.md", "search.md#missing"])
def test_a_broken_link_fails_the_build(tmp_path, link):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    for page in tmp_path.glob("docs/api/*.md"):  # These take most of the time.
        page.write_text(f"# Empty\n[A link](../{link})")
    done = build_site(tmp_path / "mkdocs.yml", tmp_path / "site")
    assert done.returncode != 0 and "missing" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks(notebook, tmp_path):
    python(ROOT / "notebooks/run.py", "--small", "--into", tmp_path, notebook)
    output = "| ok |" if "check" in notebook.name else "image/png"
    assert output in (tmp_path / notebook.name).read_text()
    assert output in notebook.read_text() and notebook.stat().st_size < 300_000
