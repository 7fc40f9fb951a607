"""Runs benchmark suites, each in a process of its own, and prints Markdown tables.

python -m benchmarks [--device cuda] [--threads 2] [suite[:data set] ...]
"""

from __future__ import annotations

import argparse
import contextlib
import importlib
import os
import platform
import subprocess
import sys
import warnings
from importlib import metadata
from pathlib import Path

import torch

import fjlt_torch as ft

SUITES = {
    "main_job": "main_job",
    "searches": "tensor_cores",
    "layers": "tensor_cores",
    "profile": "tensor_cores",
    "projections": "transforms",
    "hadamard": "transforms",
    "wide": "transforms",
    "sparse": "sparse",
    "sparse_svd": "sparse",
    "billions": "sparse",
    "factors": "sparse",
    "distortion": "quality",
    "kac": "quality",
    "intrinsic": "quality",
    "search": "search",
    "batch_sizes": "search",
    "kinds": "recall",
    "vocabulary": "recall",
    "noise": "recall",
    "filters": "everyday",
    "streams": "everyday",
    "tenants": "attributes",
    "negatives": "attributes",
    "where": "attributes",
    "tags": "attributes",
    "string_ids": "attributes",
    "originals": "large",
    "duplicates": "large",
    "pieces": "large",
    "corpus": "large",
    "bank": "writes",
    "growing": "writes",
    "knn": "everyday",
    "clouds": "clouds",
    "transformer": "clouds",
    "late_interaction": "sets",
    "graph": "everyday",
    "radius": "everyday",
    "compact": "compact",
    "compact_memory": "compact",
    "exact": "guarantees",
    "hamming": "guarantees",
    "papers": "papers",
    "instructions": "scale",
    "growth": "scale",
    "sharded": "scale",
    "lstsq": "applications",
    "lstsq_shapes": "applications",
    "furthest": "applications",
    "svd": "applications",
    "closest_pair": "applications",
    "kmeans": "applications",
}
_PACKAGES = [
    "torch",
    "numpy",
    "rabitqlib",
    "turbovec",
    "faiss-cpu",
    "hnswlib",
    "scann",
    "pynndescent",
    "fht-cpu",
    "scikit-learn",
]


def _describe(device: torch.device, threads: int) -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    hardware = names[0].partition(": ")[2] if names else platform.machine()
    if device.type == "cuda":
        hardware += f", {torch.cuda.get_device_name(device)}"
    installed = {
        found.metadata["Name"].lower().replace("_", "-"): found.version
        for found in metadata.distributions()
    }
    versions = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    return f"{hardware}, {threads} threads, backend {ft.backend(device)}; {versions}"


def _emulator(capability: int | None) -> contextlib.AbstractContextManager[object]:
    if capability is None:
        return contextlib.nullcontext()
    from tests.emulator import emulate

    print(f"This is the emulator for sm_{capability}, so the times mean nothing.")
    return emulate(capability)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suites", nargs="*", default=list(SUITES), help=", ".join(SUITES))
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--emulate", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if unknown := [suite for suite in given.suites if suite.partition(":")[0] not in SUITES]:
        parser.error(f"there is no suite {unknown[0]}; choose from {', '.join(SUITES)}")
    if given.inside:
        torch.set_num_threads(given.threads)
        torch.manual_seed(0)
        name, *sets = given.suites[0].split(":")
        suite = getattr(importlib.import_module(f"benchmarks.{SUITES[name]}"), name)
        warnings.filterwarnings("error", "fjlt-torch is using its slow")
        with _emulator(given.emulate):
            suite(given.device, *sets)
        return 0

    print(_describe(given.device, given.threads), flush=True)
    failed = False
    for suite in given.suites:
        print(f"\n## {suite}\n", flush=True)
        env = os.environ | {"OMP_NUM_THREADS": str(given.threads), "TF_CPP_MIN_LOG_LEVEL": "3"}
        # The OpenBLAS inside faiss takes newer processors for old ones unless it is told.
        core = {"AVX512": "SkylakeX", "AVX2": "Haswell"}.get(
            torch.backends.cpu.get_cpu_capability()
        )
        if core and not suite.startswith("projections"):
            env.setdefault("OPENBLAS_CORETYPE", core)
        options = ["--inside", "--device", str(given.device), "--threads", str(given.threads)]
        failed |= (
            subprocess.call([sys.executable, "-m", "benchmarks", *options, suite], env=env) != 0
        )
    return failed


if __name__ == "__main__":
    sys.exit(main())
