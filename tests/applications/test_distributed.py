"""ShardedIndex on real processes, which talk on loopback."""

import contextlib
import math
import os
import time

import pytest
import torch
import torch.distributed as dist

import fjlt_torch as ft
from fjlt_torch.distributed import ShardedIndex
from support import ROOT, all_distances, assert_within, clustered, recall_of

ROWS, QUERIES = clustered(6000, 24), clustered(600, 24, seed=1)


@contextlib.contextmanager
def world(rank, size, folder):
    dist.init_process_group("gloo", f"file://{folder}/meeting{size}", rank=rank, world_size=size)
    yield
    dist.destroy_process_group()


def _three_uneven_ranks(rank, folder):
    with world(rank, 3, folder):
        index = ShardedIndex(24, seed=rank)
        assert index.search(QUERIES[:rank], 2).ids.tolist() == [[-1, -1]] * rank
        ids = torch.arange(6000).tensor_split([5000, 5000])[rank]
        if len(ids):
            index.add(ROWS[ids], ids)
        queries = QUERIES.tensor_split([0, 590])[rank]
        truth = all_distances(queries, ROWS)
        assert_within(index.search(queries, 7, eps=0), truth)
        assert_within(index.search(queries, 7, eps=0.5), truth, 0.5)
        index.calibrate(clustered(1000 * rank, 24, seed=2 + rank))
        found = index.search(queries, 10, recall=0.9)
        assert rank != 1 or recall_of(found, truth) >= 0.9
        for _ in range(2):
            index.save(folder / "saved")
        assert len(list((folder / "saved").iterdir())) == 4
        assert len(ShardedIndex.load(folder / "saved")) == len(ids)

        added = index.add(torch.full((2, 24), 1000.0 + rank))
        assert added.tolist() == [6000 + rank, 6003 + rank]
        assert index.search([1000.0] * 24, 6, eps=0).ids.tolist() == [
            6000,
            6003,
            6001,
            6004,
            6002,
            6005,
        ]


def _two_ranks_load_it(rank, folder):
    with world(rank, 2, folder):
        index = ft.load(folder / "saved")
        assert len(index) == 3000
        assert_within(
            index.search(QUERIES[rank::2], 7, eps=0), all_distances(QUERIES[rank::2], ROWS)
        )
        assert index.add(ROWS[0]).item() == 6000 + rank
        old = ShardedIndex.load(ROOT / "tests/fixtures/format1/sharded")
        assert old.search([0, 0], 4).ids.tolist() == [0, 1, 2, -1]


def test_search_save_and_load_on_other_ranks(tmp_path, on_ranks):
    on_ranks(_three_uneven_ranks, 3, tmp_path)
    on_ranks(_two_ranks_load_it, 2, tmp_path)


def _faults(rank, folder):
    with world(rank, 2, folder):
        index = ShardedIndex(24, timeout=60)
        index.add(ROWS[:50], range(49 * rank, 49 * rank + 50))
        with pytest.raises(ValueError, match="id 49 is on rank"):
            index.search(QUERIES[0], 1)
        index.remove([49] * rank)
        with pytest.raises(ValueError if rank else RuntimeError, match="width 23"):
            index.search(QUERIES[0, rank:], 1)
        with pytest.raises(ValueError, match="same on every rank"):
            index.search(QUERIES[0], 1 + rank)
        with pytest.raises(ValueError, match="same on every rank"):
            ShardedIndex(24 + rank).search([], 1)
        with pytest.raises(RuntimeError, match="this rank called"):
            index.save(folder / "saved") if rank else index.search(QUERIES[0], 1)
        assert index.search([[math.nan] * 24, ROWS[3].tolist()], 1).ids.tolist() == [[-1], [3]]

        index.save(folder / "saved")
        index.add(ROWS[:9])
        if rank:
            index._shard.save = lambda path: 1 / 0
        with pytest.raises((ZeroDivisionError, RuntimeError), match="division by zero"):
            index.save(folder / "saved")
        assert len(ShardedIndex.load(folder / "saved")) == 50 - rank
        if rank:
            os._exit(0)
        with pytest.raises(RuntimeError, match="another rank died"):
            index.search(QUERIES[0], 1)
        os._exit(0)


def _a_silent_rank(rank, folder):
    with world(rank, 2, folder):
        if rank == 0:
            with pytest.raises(RuntimeError, match="within 1 s"):
                ShardedIndex(24, timeout=1).search(QUERIES[0], 1)
            (folder / "done").touch()
        while not (folder / "done").exists():
            time.sleep(0.05)
        os._exit(0)


@pytest.mark.parametrize("program", [_faults, _a_silent_rank])
def test_a_fault_on_one_rank_is_an_error_on_the_others(tmp_path, on_ranks, program):
    on_ranks(program, 2, tmp_path)


def test_without_a_process_group():
    with pytest.raises(RuntimeError, match="torchrun"):
        ShardedIndex(4)
