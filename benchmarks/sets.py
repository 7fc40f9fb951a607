"""Late interaction: passages ranked by MaxSim."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

import fjlt_torch as ft
from benchmarks.measuring import header, is_wanted, load, race, row, timed, times


def _by_einsum(queries: Tensor, passages: Tensor) -> Tensor:
    """In the parts and the order that were quickest on a CPU, where the products then stay in the cache."""
    if len(queries) == 1:
        parts = passages.split(256 if passages.is_cpu else 2**16)
        scores = [torch.einsum("std,qpd->stqp", part, queries).amax(1).sum(2).T for part in parts]
    else:
        parts = passages.split(4 if passages.is_cpu else 2**12)
        scores = [torch.einsum("qpd,std->qpst", queries, part).amax(3).sum(1) for part in parts]
    return torch.cat(scores, 1).topk(10).indices


def _by_maxsim(queries: Tensor, passages: Tensor) -> Tensor:
    import maxsim_cpu

    scores = [maxsim_cpu.maxsim_scores(query.numpy(), passages.numpy()) for query in queries]
    return torch.stack(list(map(torch.from_numpy, scores))).topk(10).indices


def late_interaction(device: torch.device) -> None:
    passages, queries = load("passages", device)
    index = ft.SetIndex(128, "ip", seed=0, device=device)
    index.add(passages)
    built = timed(lambda: index.build().search_sets(queries[:1], 10), device)[1]
    truth = index.search_sets(queries, 10, eps=0).ids
    peers = {"einsum": _by_einsum}
    if device.type == "cpu" and is_wanted("maxsim_cpu"):
        peers["maxsim-cpu"] = _by_maxsim
    header("queries", "asked", "recall", "ms a query", *(f"against {name}" for name in peers))
    promises = {"0.95": {"recall": 0.95}, "0.99": {"recall": 0.99}, "exact": {"eps": 0}}
    found = {
        name: index.search_sets(queries, 10, **promise).ids for name, promise in promises.items()
    }
    for size in 1, 16:
        calls = queries[:16].split(size)
        ways = {
            name: partial(index.search_sets, k=10, **promise) for name, promise in promises.items()
        }
        ways |= {name: partial(peer, passages=passages) for name, peer in peers.items()}
        took = race(
            {
                name: lambda way=way, calls=calls: list(map(way, calls))
                for name, way in ways.items()
            },
            device,
            3,
        )
        for name, ids in found.items():
            recall = (ids[:, :, None] == truth[:, None]).any(2).float().mean()
            ratios = (times(took[peer] / took[name]) for peer in peers)
            row(size, name, f"{recall:.3f}", 1e3 * took[name] / 16, *ratios)
    print(f"\nThe build took {built:.1f} s.")
