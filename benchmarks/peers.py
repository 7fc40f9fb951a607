"""The search libraries that we are measured against.

Each builder gives one or more variants. A variant maps (queries, k, effort) to ids, where more effort
gives more recall, so the benchmark can find each one's own best setting.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from benchmarks.data import Array
from benchmarks.measuring import installed, is_wanted

Search = Callable[[Array, int, int], Any]


def _threads(queries: Array) -> int:
    return min(len(queries), torch.get_num_threads())


def _cells(rows: Array) -> int:
    return round(2 * math.sqrt(len(rows)))


def _symphony(rows: Array) -> list[Search]:
    import rabitqlib

    index = rabitqlib.SymqgIndex(rows.shape[1], max_degree=32, ef_construction=200, seed=0)
    index.add(rows, num_threads=_threads(rows))
    return [lambda q, k, effort: index.search(q, k, k + effort - 1, num_threads=_threads(q))[0]]


def _rabitq(rows: Array) -> list[Search]:
    import rabitqlib

    def variant(bits: int) -> Search:
        index = rabitqlib.IvfIndex(rows.shape[1], _cells(rows), nbits=bits, seed=0)
        index.add(rows, num_threads=_threads(rows), fast_quantization=True)
        return lambda q, k, effort: index.search(
            q, k, min(effort, _cells(rows)), num_threads=_threads(q)
        )[0]

    return [variant(7), variant(32)]


def _fast_scan(rows: Array) -> list[Search]:
    import faiss

    dim = rows.shape[1]
    index = faiss.index_factory(dim, f"IVF{_cells(rows)},PQ{dim // 2}x4fs,RFlat")
    faiss.extract_index_ivf(index).cp.niter = 10
    index.train(rows[: 64 * _cells(rows)])
    index.add(rows)

    def search(factor: int, q: Array, k: int, effort: int) -> Array:
        index.k_factor = factor
        faiss.extract_index_ivf(index).nprobe = effort
        return index.search(q, k)[1]

    return [partial(search, factor) for factor in (4, 10, 30)]


def _scann(rows: Array) -> list[Search]:
    import scann

    builder = scann.scann_ops_pybind.builder(rows, 10, "squared_l2")
    builder = builder.tree(
        _cells(rows),
        10,
        training_sample_size=64 * _cells(rows),
        quantize_centroids=True,
        training_iterations=6,
    )
    builder = builder.score_ah(2).reorder(100)
    builder.set_n_training_threads(_threads(rows))
    index = builder.build()
    index.set_num_threads(_threads(rows))

    def search(factor: int, q: Array, k: int, effort: int) -> Array:
        return index.search_batched_parallel(q, k, factor * k, min(effort, _cells(rows)))[0]

    return [partial(search, factor) for factor in (4, 10, 30)]


def _hnsw(rows: Array) -> list[Search]:
    import hnswlib

    index = hnswlib.Index("l2", rows.shape[1])
    index.init_index(len(rows), M=16, ef_construction=200)
    index.add_items(rows, num_threads=_threads(rows))

    def search(q: Array, k: int, effort: int) -> Array:
        index.set_ef(k + effort - 1)
        return index.knn_query(q, k, _threads(q))[0]

    return [search]


def _faiss_gpu(rows: Array) -> list[Search]:
    import faiss

    plain = faiss.index_factory(rows.shape[1], f"IVF{_cells(rows)},Flat")
    index = faiss.index_cpu_to_gpu(faiss.StandardGpuResources(), torch.cuda.current_device(), plain)
    index.train(rows)
    index.add(rows)

    def search(q: Array, k: int, effort: int) -> Array:
        index.nprobe = min(effort, 2048)
        return index.search(q, k)[1]

    return [search]


def _cagra(rows: Array) -> list[Search]:
    from cuvs.neighbors import cagra

    stored = torch.from_numpy(rows).cuda()
    index = cagra.build(cagra.IndexParams(), stored)

    def search(q: Array, k: int, effort: int) -> Any:
        settings = cagra.SearchParams(itopk_size=min(1024, 32 * math.ceil((k + effort) / 32)))
        return cagra.search(settings, index, torch.from_numpy(q).to(stored.device), k)[
            1
        ].copy_to_host()

    return [search]


def _cuvs_rabitq(rows: Array) -> list[Search]:
    """The names are those of cuVS's C++ interface. Its Python package, as of 26.10, lacks this index."""
    from cuvs.neighbors import ivf_rabitq

    stored = torch.from_numpy(rows).cuda()

    def search(index: Any, q: Array, k: int, effort: int) -> Any:
        settings = ivf_rabitq.SearchParams(n_probes=min(effort, _cells(rows)))
        return ivf_rabitq.search(settings, index, torch.from_numpy(q).cuda(), k)[1].copy_to_host()

    built = (ivf_rabitq.IndexParams(n_lists=_cells(rows), bits_per_dim=bits) for bits in (5, 9))
    return [partial(search, ivf_rabitq.build(settings, stored)) for settings in built]


def available(device: torch.device) -> dict[str, Callable[[Array], list[Search]]]:
    """The peers for this device that are installed, less the modules that `$WITHOUT` lists."""
    if device.type == "cpu":
        peers = {
            "SymphonyQG": ("rabitqlib", _symphony),
            "IVF-RaBitQ": ("rabitqlib", _rabitq),
            "faiss FastScan": ("faiss", _fast_scan),
            "ScaNN": ("scann", _scann),
            "hnswlib": ("hnswlib", _hnsw),
        }
    else:
        peers = {"cuVS CAGRA": ("cuvs", _cagra)}
        if installed("cuvs"):
            peers["cuVS IVF-RaBitQ"] = ("cuvs.neighbors.ivf_rabitq", _cuvs_rabitq)
        if installed("faiss") and hasattr(__import__("faiss"), "StandardGpuResources"):
            peers["faiss GPU"] = ("faiss", _faiss_gpu)
    return {name: build for name, (module, build) in peers.items() if is_wanted(module)}
