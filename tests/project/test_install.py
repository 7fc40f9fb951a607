"""Importing, backends that are missing, and the two commands."""

import json
import re

import pytest
import torch

import fjlt_torch as ft
from fjlt_kernels import KERNELS, cpu
from fjlt_torch._commands import check, searches
from support import python


def test_importing_loads_little_and_changes_nothing():
    program = """
import sys, torch
def settings():
    return torch.get_num_threads(), torch.get_default_dtype(), torch.get_rng_state().tolist()
before, loaded = settings(), set(sys.modules)
import fjlt_torch
assert settings() == before and not torch.cuda.is_initialized()
print(*(name for name in set(sys.modules) - loaded if not name.startswith("fjlt_")))
"""
    loaded = python("-c", program).stdout.split()
    assert not [
        name for name in loaded if re.match(r"triton|sklearn|matplotlib|sympy|torch._dynamo", name)
    ]
    assert len(loaded) < 40


def test_without_the_extension_or_triton_the_reference_serves_with_one_warning():
    program = """
import sys
sys.modules["fjlt_kernels.cpu._native"] = sys.modules["triton"] = None
import torch, fjlt_torch as ft
index = ft.Index(4)
index.add(ft.FJLT(9, 4, seed=0)(torch.eye(9)))
print(ft.backend("cpu"), index.search(index.get(3), 1, eps=0).ids.item())
for name in ("cpu", "triton"):
    try:
        ft.use_backend(name).__enter__()
    except RuntimeError as error:
        print(error)
"""
    done = python("-W", "always::RuntimeWarning", "-c", program)
    assert done.stdout.startswith("reference 3\n")
    assert done.stdout.count("is not available") == 2
    assert done.stderr.count("slow reference backend") == 1


def test_forcing_a_backend():
    with ft.use_backend("reference"):
        assert ft.backend("cpu") == "reference"
    assert (ft.backend("cpu"), ft.backend("cuda:1")) == ("cpu", "triton")
    with pytest.raises(ValueError, match="must be one of"), ft.use_backend("fast"):
        pass
    with ft.use_backend("cpu"), pytest.raises(RuntimeError, match="forced"):
        ft.hadamard(torch.ones(4, device="meta"))


def test_demo():
    text = python("-m", "fjlt_torch", "demo").stdout
    assert text.count("query:") == 3
    assert float(re.search(r"unseen queries: ([\d.]+)", text)[1]) >= 0.9375


def test_check():
    text = python("-m", "fjlt_torch", "check").stdout
    assert re.findall(r"\| (\w+) \|[^|]*\| ok \|", text) == list(KERNELS)
    assert "matmul + topk" in text and text.count("| recall=0.99 |") == 3
    assert python("-m", "fjlt_torch", "check", "--device", "abacus", check=False).returncode == 2


def test_check_reports_a_wrong_kernel(monkeypatch, capsys):
    monkeypatch.setattr(cpu, "hadamard", lambda x: 1.001 * x)
    monkeypatch.setattr(check, "KERNELS", ["hadamard"])
    assert not check.check(torch.device("cpu"))
    assert "MISMATCH" in capsys.readouterr().out


def test_check_has_an_estimate_for_each_search():
    estimates = json.loads(searches.ESTIMATES.read_text())
    assert list(estimates) == ["H100", "A100", "RTX 4090", "T4"]
    assert all(list(card) == list(map(str, searches.SEARCHES)) for card in estimates.values())
