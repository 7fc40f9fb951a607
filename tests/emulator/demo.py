"""Projects, indexes and searches the demo's text, with every kernel compiled and emulated.

    python -m tests.emulator.demo [--capability 80]

It fails on any race or bad access, or if the search misses more neighbours than its recall allows.
"""

import argparse
import collections
import sys
import warnings

import torch

import fjlt_torch as ft
from fjlt_torch._commands import demo
from tests.emulator import emulate

QUERIES = 1000  # the smallest batch that the promise covers
ROWS = 4500  # enough for the index to build lists and calibrate
WIDTH, K, RECALL = 256, 10, 0.95


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--capability", type=int, choices=(75, 80, 90), default=80)
    capability = parser.parse_args().capability
    warnings.filterwarnings("error", "fjlt-torch is using its slow")
    bags = demo.bags_of_words(demo.docstrings(QUERIES + ROWS))
    print(f"{len(bags):,} docstrings on an emulated sm_{capability}; this takes some minutes")

    with emulate(capability) as gpu:
        vectors = ft.FJLT(demo.FEATURES, WIDTH, seed=0, device="cuda")(bags.cuda())
        index = ft.Index(WIDTH, seed=0, device="cuda")
        index.add(vectors[QUERIES:])
        ids = index.search(vectors[:QUERIES], K, recall=RECALL).ids.cpu()
        vectors = vectors.cpu()
    for name, count in collections.Counter(run.kernel.name for run in gpu.trace.runs).items():
        print(f"{count:6,} launches of {name}")
    print(f"{gpu.trace.instructions:,} warp instructions, with no race and no bad access")

    torch.testing.assert_close(vectors, ft.FJLT(demo.FEATURES, WIDTH, seed=0)(bags))
    distances = torch.cdist(vectors[:QUERIES].double(), vectors[QUERIES:].double())
    kth = distances.kthvalue(K, keepdim=True).values
    recall = float((distances.gather(1, ids) <= kth).double().mean())
    print(
        f"Recall@{K} over {index.stats().cells} lists: {recall:.4f}, where {RECALL} was asked for"
    )
    return recall < RECALL


if __name__ == "__main__":
    sys.exit(main())
