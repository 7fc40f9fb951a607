"""Compares every kernel with the reference on the user's device, and times whole searches."""

from __future__ import annotations

import platform
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import fjlt_kernels as kernels
import fjlt_torch as ft
from fjlt_kernels import BLOCK, KERNELS, ZERO, Bounded, Estimated, Radius, map_tensors
from fjlt_torch._commands import searches
from fjlt_torch._index.ivf.codecs.int8 import Int8Codec
from fjlt_torch._index.ivf.codecs.packed import PackedCodec
from fjlt_torch._index.ivf.preconditioner import in_panels
from fjlt_torch._index.ivf.segment import Settings
from fjlt_torch._index.metrics import L2
from fjlt_torch._index.module import engine_of
from fjlt_torch._index.rows.store import Store
from fjlt_torch._timing import in_turns


class _Case(NamedTuple):
    work: str
    run: Callable[[], Any]
    peer: str
    run_peer: Callable[[], object]
    compared: Callable[[Any], Tensor] = lambda result: result
    tolerance: float = 1e-4  # as a share of the largest value


def _cases(device: torch.device) -> dict[str, _Case]:
    scale = 1 if device.type == "cpu" else 8
    normal = searches.normal_on(device)
    wide = normal(1000 * scale, 4096)
    dense = normal(4096, 512)
    drawn = tuple(ft.FJLT(4096, 512, seed=0, device=device).buffers())[:3]
    signs = next(ft.Rotation(4096, seed=0, device=device).buffers())
    queries, vectors = (normal(8500 * scale, 16) @ normal(16, 128)).tensor_split([500 * scale])
    # Built by the reference on the CPU, so that no kernel under test has a part in its own input.
    with ft.use_backend("reference"):
        store = Store.of(vectors.cpu(), torch.arange(len(vectors)), len(vectors), L2)
        built = Int8Codec.fit(store, Settings(seed=0, sketch_dim=128))
        rows, table = map_tensors((store.as_rows(), built.table), lambda t: t.to(device))
        turned = kernels.precondition(vectors, table.for_rows)
        index = ft.Index(128, bits=4, seed=0, device="cpu")
        index.add(vectors.cpu())
        store = engine_of(index).view.store
        coarse = store.as_rows(), PackedCodec.by_own_centres(store, store.live_slots(), None)
        compact, by_centres = map_tensors(coarse, lambda t: t.to(device))
    intervals, caps = kernels.Intervals(2.0, 0.0, 0.0), torch.full_like(queries[:, 0], torch.inf)
    centres = table.lists.centres
    projection = table.for_rows._replace(
        signs=None, basis=in_panels(normal(128, 64) / 16), width=64
    )
    exact = Bounded(rank=10, first_rows=72)
    slots = (normal(len(queries), 32).abs() * 1e6).int() % len(vectors)
    packed = (normal(len(vectors), 32) * 1e4).long().to(torch.uint8)
    steps = torch.ones_like(turned[:, 0])
    trailers = kernels.Trailers(
        steps=steps, norms=steps, errors=steps, centres=packed[:, 0].int() % 8
    )
    coded = kernels.pack_rows(packed.repeat(1, 4) % 16, trailers, 4)
    picks = packed[:16, :5].long() % 32
    keys = kernels.band_keys(packed, picks)
    bands = kernels.BandTable(
        picks=picks, entries=(keys | rows.ids).sort().values, slot_bits=kernels.KEY_SHIFT
    )
    prefixes = torch.full_like(rows.ids[: len(queries)], 10)
    entries = torch.arange(vectors.numel() + 1, device=device)
    hashes = next(ft.SparseProjection(len(entries), 256, seed=0, device=device).buffers())
    pairs = f"{len(queries)} x {len(vectors)}"

    def brute_force() -> Any:
        return torch.cdist(queries, vectors).topk(10, largest=False)

    radius = float(brute_force().values.median())
    points, near = vectors[:, :3].contiguous(), queries[:, :3].contiguous()
    order, cloud = kernels.spatial_order(points, None), kernels.Rows(points, rows.ids, "l2")
    tree = kernels.tree_of(points[order], order, rows.ids[order])
    ends = torch.tensor([[0, len(points)], [0, 64]], device=points.device)
    sampling = kernels.Sampling(ends[0], ends[0, :1], ends[1], len(points), 64, 64)
    firsts = rows.ids[: len(vectors) // 16].int() * 16
    spans, homes = torch.stack([firsts, torch.full_like(firsts, 16)], 1), rows.ids.int() % 64
    tokens, by_home = vectors[None, -32:] + 1, vectors[None, :64, :32].contiguous()
    return {
        "hadamard": _Case(
            f"{len(wide)} x 4096", partial(kernels.hadamard, wide), "copy", wide.clone
        ),
        "project": _Case(
            f"{len(wide)} x 4096 to 512",
            partial(kernels.project, wide, drawn[0], drawn[1], drawn[2], 4096, False),
            "dense product",
            lambda: wide @ dense,
        ),
        "rotate": _Case(
            f"{len(wide)} x 4096", partial(kernels.rotate, wide, signs, False), "copy", wide.clone
        ),
        "precondition": _Case(
            f"{len(vectors)} x 128 to 64",
            partial(kernels.precondition, vectors, projection),
            "dense product",
            lambda: vectors @ dense[:128, :64],
        ),
        "quantise": _Case(
            f"{len(turned)} x 128",
            partial(kernels.quantise, turned, slots.new_zeros(len(turned) // BLOCK * BLOCK)),
            "copy",
            turned.clone,
            lambda coded: (coded.codes.float() - ZERO) * coded.stats[:, None, 1, :, None],
            0.02,  # One step, where a value lies halfway.
        ),
        "decode": _Case(
            f"{len(vectors)} x 128 x 4 bits",
            partial(kernels.decode, coded, kernels.Codebook(centres.points, 4)),
            "copy",
            turned.clone,
            tolerance=0.0,
        ),
        "assign": _Case(
            f"{len(turned)} x {len(centres.points)} x 128",
            partial(kernels.assign, turned, centres),
            "cdist + argmin",
            lambda: torch.cdist(turned, centres.points).argmin(1),
            lambda found: found[1],
            1e-3,
        ),
        "search": _Case(
            f"{pairs} x 128, exact",
            partial(kernels.search, queries, rows, table, exact, 10),
            "cdist + topk",
            brute_force,
            lambda found: found[0].distances,
        ),
        "range_search": _Case(
            f"{pairs} x 128",
            partial(kernels.range_search, queries, rows, table, Radius(radius)),
            "cdist + nonzero",
            lambda: (torch.cdist(queries, vectors) <= radius).nonzero(),
            lambda ball: ball.offsets,
        ),
        "probe_units": _Case(
            f"{len(queries)} x {len(centres.points)} x 128",
            partial(kernels.probe_units, queries, rows, table, Estimated(10, 72, sigmas=0.2)),
            "cdist",
            lambda: torch.cdist(queries, centres.points),
            lambda units: units.mean(0, keepdim=True),
            0.02,  # Each backend rounds the queries in its own way.
        ),
        "rescore": _Case(
            f"{len(queries)} x 32 x 128",
            partial(kernels.rescore, queries, rows, slots, 10),
            "gather + topk",
            lambda: (vectors[slots] - queries[:, None]).norm(dim=2).topk(10, largest=False),
            lambda found: found.distances,
        ),
        "brute_force": _Case(
            f"{pairs} x 128",
            partial(kernels.brute_force, queries, rows, range(len(vectors)), 10),
            "cdist + topk",
            brute_force,
            lambda found: found.distances,
        ),
        "shortlist": _Case(
            f"{pairs} x 128 x 4 bits",
            partial(kernels.shortlist, queries, compact, by_centres, exact, intervals, caps),
            "cdist + topk",
            brute_force,
            lambda found: found.limits,
            0.05,
        ),
        "rerank": _Case(
            f"{len(vectors)} x 128 x 4 bits",
            partial(
                kernels.rerank,
                vectors,
                rows.ids,
                compact,
                rows.ids.int(),
                table.for_rows.signs,
                0.0,
                queries,
                rows.ids % len(queries),
            ),
            "copy",
            turned.clone,
            torch.stack,
        ),
        "spatial_order": _Case(
            f"{len(points)} x 3",
            partial(kernels.spatial_order, points, None),
            "argsort",
            lambda: points[:, 0].argsort(),
            lambda found: found.sort().values,
            0.0,
        ),
        "search_tree": _Case(
            f"{pairs} x 3",
            partial(kernels.search_tree, near, cloud, tree, 10),
            "cdist + topk",
            lambda: torch.cdist(near, points).topk(10, largest=False),
            lambda found: found.distances,
        ),
        "range_search_tree": _Case(
            f"{pairs} x 3",
            partial(kernels.range_search_tree, near, cloud, tree, 0.2),
            "cdist + nonzero",
            lambda: (torch.cdist(near, points) <= 0.2).nonzero(),
            lambda found: found.distances,
        ),
        "farthest_points": _Case(
            f"64 of {len(points)} x 3",
            partial(kernels.farthest_points, points, sampling),
            "cdist",
            lambda: torch.cdist(points[:64], points),
            tolerance=0.0,
        ),
        "set_distances": _Case(
            f"32 points x {len(spans)} sets of 16 x 128",
            partial(
                kernels.set_distances,
                tokens,
                ends[1, 1:].int() // 2,
                rows,
                spans,
                spans[None, :, 0] // 16,
            ),
            "cdist + amin",
            lambda: torch.cdist(tokens[0], vectors).unfold(1, 16, 16).amin(2).sum(0),
        ),
        "set_estimates": _Case(
            f"32 points x {len(spans)} sets of 16",
            partial(kernels.set_estimates, by_home, homes, spans),
            "gather + amin",
            lambda: by_home[0, homes].unfold(0, 16, 16).amin(2).sum(1),
        ),
        "look_up": _Case(
            f"{len(queries)} x 16 bands of {len(packed)}",
            partial(
                kernels.look_up,
                packed[: len(queries)],
                bands,
                prefixes,
                16 * prefixes,
                picks[:, 0] * 99,
                160,
            ),
            "searchsorted",
            partial(torch.searchsorted, bands.entries, keys[:, : len(queries)].contiguous()),
            lambda found: found.slots,
            0.0,
        ),
        "scatter": _Case(
            f"{len(vectors)} x 128 entries to 256",
            partial(
                kernels.scatter,
                vectors.flatten(),
                entries[::128].contiguous(),
                entries[:-1],
                hashes,
                256,
            ),
            "dense product",
            lambda: vectors @ dense[:128, :256],
        ),
    }


def _failure(error: Exception) -> str:
    return f"FAILED: {' '.join(str(error).split())[:300]}"


def _row(case: _Case, device: torch.device) -> tuple[bool, str]:
    with ft.use_backend("reference"):
        expected = case.compared(case.run()).double()
    try:
        with ft.use_backend(ft.backend(device)):  # Forced, so that a failure cannot fall back.
            found = case.compared(case.run()).double()
            ours, peer = in_turns([case.run, case.run_peer], device, 3)
    except RuntimeError as error:
        return False, f"{_failure(error)} | | | |"
    gap = float((found - expected).abs().max() / expected.abs().max())
    agrees = gap <= case.tolerance
    verdict = "ok" if agrees else "MISMATCH"
    return agrees, f"{verdict} | {gap:.0e} | {1e3 * ours:.3f} | {case.peer} | {peer / ours:.2f}x"


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        gigabytes = torch.cuda.get_device_properties(device).total_memory / 2**30
        runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        name = torch.cuda.get_device_name(device)
        return f"{name}, capability {major}.{minor}, {gigabytes:.0f} GiB, {runtime}"
    if ft.backend(device) == "cpu":
        return (
            f"{platform.machine()}, {kernels.instruction_set()}, {torch.get_num_threads()} threads"
        )
    return platform.machine()


def check(device: torch.device) -> bool:
    """Prints Markdown tables, and returns whether every kernel agreed and every promise was kept."""
    backend = ft.backend(device)
    triton = sys.modules["triton"].__version__ if backend == "triton" else "not in use"
    print(f"fjlt-torch {ft.__version__}, torch {torch.__version__}, Triton {triton}, ", end="")
    print(f"Python {platform.python_version()}, {platform.system()}")
    print(f"Device {device} ({_hardware(device)}), backend {backend}\n")
    if backend == "reference":
        print("No fast backend serves this device, so the reference is compared with itself.\n")
    print("| kernel | work | result | error | ms | peer | speed against peer |")
    print("|---|---|---|---|---|---|---|")
    cases = _cases(device)
    passed = True
    for kernel in KERNELS:
        agrees, text = _row(cases[kernel], device)
        print(f"| {kernel} | {cases[kernel].work} | {text} |", flush=True)
        passed &= agrees
    return passed and searches.report(device)
