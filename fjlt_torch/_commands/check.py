"""Compares every kernel with the reference on the user's device, and times it against a peer."""

from __future__ import annotations

import platform
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import fjlt_torch as ft
from fjlt_kernels import KERNELS, run
from fjlt_kernels.tables import BLOCK, TOO_FAR, Plan
from fjlt_torch._index.base import map_tensors
from fjlt_torch._index.bits import one_cell
from fjlt_torch._index.inputs import unpack_bits
from fjlt_torch._timing import in_turns


class _Case(NamedTuple):
    work: str
    arguments: tuple[Any, ...]
    peer: str
    run_peer: Callable[[], object]
    compared: Callable[[Any], Tensor] = lambda result: result
    tolerance: float = 1e-4  # as a share of the largest value


def _cases(device: torch.device) -> dict[str, _Case]:
    scale = 1 if device.type == "cpu" else 8
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator).to(device)

    wide, dense = normal(1000 * scale, 4096), normal(4096, 512)
    drawn = tuple(ft.FJLT(4096, 512, seed=0, device=device).buffers())[:3]
    points = normal(8500 * scale, 16) @ normal(16, 128)
    queries, rows = points[: 500 * scale], points[500 * scale :]
    # Built by the reference on the CPU, so that no kernel under test has a part in its own input.
    with ft.use_backend("reference"):
        index = ft.Index(128, sketch_dim=128, seed=0, device="cpu")
        index.add(rows.cpu())
        store, forest = map_tensors(index._ready(), lambda tensor: tensor.to(device))
        space, centres, table = (
            getattr(forest.segments[0], n) for n in ("space", "centres", "table")
        )
        turned = space.queries(points)
    plan = Plan(10, 336, 72, 4, 1.0, 1.0, torch.inf, 0.0, 1.0)
    stored = store.vectors, store.ids
    slots = torch.randint(len(rows), (len(queries), 32), generator=generator).to(device).int()
    packed = torch.randint(256, (len(rows), 32), generator=generator).to(device, torch.uint8)
    bits, searched = 2.0 * unpack_bits(packed) - 1, f"{len(queries)} x {len(rows)}"
    whole, basis = turned[: len(rows)], normal(4, 128, BLOCK) / 16
    basis[-1, :, -1] = 0

    def best_of_candidates(found: tuple[Tensor, ...]) -> Tensor:
        with ft.use_backend("reference"):
            return run("rescore", queries, *stored, found[0], "l2", 10)[0]

    def decoded(found: tuple[Tensor, Tensor]) -> Tensor:
        return (found[0] - 64.0) * found[1][:, None, 1, :, None]

    return {
        "hadamard": _Case(f"{len(wide)} x 4096", (wide,), "copy", wide.clone),
        "project": _Case(
            f"{len(wide)} x 4096 to 512",
            (wide, *drawn, 4096, False),
            "dense product",
            lambda: wide @ dense,
        ),
        "rotate": _Case(
            f"{len(rows)} x 128",
            (rows, space.origin, space.signs, 1.0, 0.0, 128),
            "copy",
            rows.clone,
        ),
        "reduce": _Case(
            f"{len(rows)} x 128 to 64",
            (rows, space.origin * 0, basis, 1.0, 0.0, 0.5),
            "dense product",
            lambda: rows @ dense[:128, :64],
        ),
        "quantise": _Case(
            f"{len(whole)} x 128",
            (whole, centres.points, slots.new_zeros(len(whole) // BLOCK)),
            "copy",
            whole.clone,
            decoded,
            0.02,  # One step, where a value lies halfway.
        ),
        "assign": _Case(
            f"{len(turned)} x {len(centres.points)} x 128",
            (turned, centres),
            "cdist + argmin",
            lambda: torch.cdist(turned, centres.points).argmin(1),
            lambda found: found[1],
        ),
        "probe": _Case(
            f"{searched} x 128, exact",
            (turned[: len(queries)], centres, table, plan, None),
            "cdist + topk",
            lambda: torch.cdist(queries, rows).topk(10, largest=False),
            best_of_candidates,
        ),
        "rescore": _Case(
            f"{len(queries)} x 32 x 128",
            (queries, *stored, slots, "l2", 10),
            "gather + topk",
            lambda: (rows[slots] - queries[:, None]).norm(dim=2).topk(10, largest=False),
            lambda found: found[0],
        ),
        "code_probe": _Case(
            f"{searched} x 256 bits",
            (
                packed[: len(queries)],
                one_cell(packed),
                slots.new_zeros((1, 1)),
                slots.new_full((len(queries),), TOO_FAR),
                *(10, "bits", False),
            ),
            "product + topk",
            lambda: (bits[: len(queries)] @ bits.T).topk(10),
            torch.cat,
            0.0,
        ),
    }


def _row(kernel: str, case: _Case, device: torch.device) -> tuple[bool, str]:
    with ft.use_backend("reference"):
        expected = case.compared(run(kernel, *case.arguments)).double()
    try:
        with ft.use_backend(ft.backend(device)):  # Forced, so that a failure cannot fall back.
            found = case.compared(run(kernel, *case.arguments)).double()
            ours, peer = in_turns([lambda: run(kernel, *case.arguments), case.run_peer], device)
    except RuntimeError as error:
        return False, f"FAILED: {' '.join(str(error).split())[:300]} | | | |"
    gap = float((found - expected).abs().max() / expected.abs().max())
    agrees = gap <= case.tolerance
    verdict = "ok" if agrees else "MISMATCH"
    return agrees, f"{verdict} | {gap:.0e} | {1e3 * ours:.3f} | {case.peer} | {peer / ours:.2f}x"


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        return f"{torch.cuda.get_device_name(device)}, capability {major}.{minor}"
    if ft.backend(device) == "cpu":
        from fjlt_kernels._cpu import instruction_set

        return f"{platform.machine()}, {instruction_set()}, {torch.get_num_threads()} threads"
    return platform.machine()


def check(device: torch.device) -> bool:
    """Prints a Markdown table, and returns whether every kernel agreed."""
    backend = ft.backend(device)
    triton = sys.modules["triton"].__version__ if backend == "triton" else "not in use"
    print(f"fjlt-torch {ft.__version__}, torch {torch.__version__}, Triton {triton}, ", end="")
    print(f"Python {platform.python_version()}, {platform.system()}")
    print(f"Device {device} ({_hardware(device)}), backend {backend}\n")
    if backend == "reference":
        print("No fast backend serves this device, so the reference is compared with itself.\n")
    print("| kernel | work | result | error | ms | peer | speed against peer |")
    print("|---|---|---|---|---|---|---|")
    cases, passed = _cases(device), True
    for kernel in KERNELS:
        agrees, text = _row(kernel, cases[kernel], device)
        print(f"| {kernel} | {cases[kernel].work} | {text} |", flush=True)
        passed &= agrees
    return passed
