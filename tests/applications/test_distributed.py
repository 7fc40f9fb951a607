"""ShardedIndex on real processes, which talk on loopback."""

import contextlib
import math
import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pandas as pd
import pytest
import torch
import torch.distributed as dist

import fjlt_torch as ft
from fjlt_torch._index import searches as index_searches
from fjlt_torch._sharding import channels, searches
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
        graph = index.knn_graph(3, eps=0)
        others = all_distances(ROWS[ids[:200]], ROWS).scatter_(1, ids[:200, None], torch.inf)
        assert_within([part[:200] for part in graph], others)
        assert graph.ids.shape == (len(ids), 3) and index.device == ROWS.device
        explained = index.explain(queries, 7, allow=range(4990, 5020) if rank else None)
        assert explained.route.count("rank") == 3
        assert explained.rescored.tolist() == [30] * len(queries)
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


def _packed_rows(size, rank, folder):
    with world(rank, size, folder):
        if size == 2:
            with pytest.raises(ValueError, match="seed"):
                ShardedIndex(24, bits=4, seed=rank).build()
            index = ShardedIndex(24, bits=4)
            index.add(ROWS[rank::2], range(rank, 6000, 2))
            index.calibrate(QUERIES)
            index.save(folder / "saved")
            torch.save(index.get(range(6000)), folder / f"decoded{rank}")
        else:
            index = ShardedIndex.load(folder / "saved")
        decoded = torch.load(folder / f"decoded{rank}")
        assert torch.equal(index.get(range(6000)), decoded)
        assert (decoded - ROWS).norm() < 0.1 * ROWS.norm()
        best = all_distances(QUERIES, decoded).topk(5, largest=False).values
        torch.testing.assert_close(index.search(QUERIES, 5, eps=0).distances, best.float())
        assert index.search(index.get(index.add(ROWS[0] + 9)), 1).distances < 1e-3


def _packed_rows_on_two(rank, folder):
    _packed_rows(2, rank, folder)


def _packed_rows_on_one(rank, folder):
    _packed_rows(1, rank, folder)


def test_packed_rows_move_to_other_ranks_without_another_rounding(tmp_path, on_ranks):
    on_ranks(_packed_rows_on_two, 2, tmp_path)
    on_ranks(_packed_rows_on_one, 1, tmp_path)


def _the_rest_of_the_interface(rank, folder):
    with world(rank, 2, folder):
        index, whole = ShardedIndex(24), ft.Index(24)
        index.add(ROWS[rank:900:2], range(rank, 900, 2))
        whole.add(ROWS[:900])
        assert index.build().ids.tolist() == list(range(rank, 900, 2))
        assert index.stats().rows == 450
        queries = QUERIES[: 5 + rank] + rank
        for filters in (
            [{}, {}],
            [{"allow": range(100)}, {"exclude": torch.arange(900) % 3 == 0}],
            [{"exclude": whole.search(queries, 3).ids}, {}],
            [{"allow": []}, {"allow": [[i, 800] for i in range(6)], "exclude": [2]}],
            [{"exclude": [[1], range(700), [], [3], [4]]}, {"allow": [range(800), *[[9]] * 5]}],
        ):
            for call, given, promise in (("search", 4, {"eps": 0}), ("search_radius", 22.0, {})):
                ours, theirs = (
                    getattr(i, call)(queries, given, **promise, **filters[rank])
                    for i in (index, whole)
                )
                torch.testing.assert_close(ours, theirs, rtol=0, atol=0)
        assert len(whole.search_radius(queries, 22.0).ids) > 20
        assert index.search_radius(queries[:rank], 0).offsets.tolist() == [0] * (1 + rank)

        wanted = torch.tensor([[7, 2, 7], [0, 899, 4]])[rank:]
        assert torch.equal(index.get(wanted), ROWS[wanted])
        with pytest.raises(KeyError if rank else RuntimeError, match="900"):
            index.get([900] * rank)
        with pytest.raises(ValueError, match="two ranks"):
            index.upsert(QUERIES[0], [5])
        index.upsert(QUERIES[2 * rank : 2 * rank + 2], [1 - rank, 1000 + rank])
        assert torch.equal(index.get([1, 1000, 0, 1001]), QUERIES[:4])
        assert (len(index), rank in index, index.add(ROWS[0]).item()) == (451, False, 1002 + rank)

        _checkpoints(index, rank, folder)
        _filters_and_precision(rank)
        _two_savers_and_a_loader(rank, folder)


def _checkpoints(index, rank, folder):
    import torch.distributed.checkpoint as dcp

    twin = ShardedIndex(24)
    dcp.save(index.state_dict(), checkpoint_id=folder / "checkpoint")
    dcp.load(state := twin.state_dict(), checkpoint_id=folder / "checkpoint")
    twin.load_state_dict(state)
    assert torch.equal(twin.build().ids, index.ids)

    copies = [index.state_dict(), pickle.dumps(index)]
    dist.broadcast_object_list(copies, 0)
    with (
        pytest.raises(RuntimeError, match="only the rows of rank 0")
        if rank
        else contextlib.nullcontext()
    ):
        twin.load_state_dict(copies[0])
    assert torch.equal(twin.build().ids, index.ids)
    with pytest.raises(ValueError if rank else RuntimeError, match="pickled on rank 0 of 2"):
        pickle.loads(copies[1]).build()
    alone = [dist.new_group([number]) for number in range(2)][rank]
    with pytest.raises(RuntimeError, match="one of 2 shards"):
        ShardedIndex(24, group=alone).load_state_dict(copies[0])


def _filters_and_precision(rank):
    """What a mask means depends on the ids of all the ranks, and one rank's rows may need float64."""
    index, rows = ShardedIndex(1), torch.tensor([[0], [1], [1e9], [1e9 + 1.5]], dtype=torch.float64)
    index.add(rows[2 * rank : 2 * rank + 2], [1 + 2 * rank, 2 + 2 * rank])
    assert torch.equal(index.get([1, 2, 3, 4]), rows)
    queries = torch.tensor([1e9 + 1], dtype=torch.float64) if rank == 0 else torch.tensor([0.25])
    distances = index.search(queries.requires_grad_(rank == 0), 2).distances
    assert distances.tolist() == [[0.5, 1], [0.25, 0.75]][rank]
    assert rank or torch.autograd.grad(distances[0], queries)[0].tolist() == [-1]
    mask = pd.Series([True, False, False, True], index=[4, 2, 3, 1])
    assert index.search([0], 3, allow=mask).ids.tolist() == [1, 4, -1]
    for exclude in (torch.ones(4, dtype=torch.bool), [0, 0, 1, 1]):
        with pytest.raises(ValueError, match="mask"):
            index.search([0], 1, exclude=exclude if rank == 0 else None)


def _two_savers_and_a_loader(rank, folder):
    indexes = [ShardedIndex(24, group=dist.new_group()) for _ in range(2)]

    def save(which):
        indexes[which].add(ROWS[: 10 + which])
        for _ in range(10):
            indexes[which].save(folder / "shared")
            assert len(ShardedIndex.load(folder / "shared", group=indexes[which]._ranks.group)) in (
                10,
                11,
            )

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(save, range(2)))
    dist.barrier()
    assert len(list((folder / "shared").iterdir())) == 3


def test_the_rest_of_the_interface(tmp_path, on_ranks):
    on_ranks(_the_rest_of_the_interface, 2, tmp_path)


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
        (folder / "elsewhere").mkdir(exist_ok=True)
        for paths in (("saved", "elsewhere"), ("elsewhere", "saved")):
            with pytest.raises(ValueError if rank else RuntimeError, match="not the folder"):
                index.save(folder / paths[rank])
        if rank:
            index._shard.save = lambda path: 1 / 0
        with pytest.raises((ZeroDivisionError, RuntimeError), match="division by zero"):
            index.save(folder / "saved")
        assert len(ShardedIndex.load(folder / "saved")) == 50 - rank
        assert len(list((folder / "saved").iterdir())) == 3
        if rank:
            os._exit(0)
        with pytest.raises(RuntimeError, match="another rank died"):
            index.search(QUERIES[0], 1)
        os._exit(0)


def _failures_between_exchanges(rank, folder):
    """Each step of a search fails in turn on rank 1. The ranks stay in step, and keep their rows."""
    with world(rank, 2, folder):
        index = ShardedIndex(24, timeout=60)
        index.add(ROWS[rank:200:2], range(rank, 200, 2))
        steps = [
            (torch, "empty_like"),
            (torch, "cat"),
            (torch, "stack"),
            (index_searches, "search"),
        ]
        for owner, name in [*steps, (searches, "nearest_by_id")]:
            for error in (MemoryError, KeyboardInterrupt):
                failing = mock.patch.object(owner, name, side_effect=error("planted"))
                with (
                    pytest.raises(error if rank else RuntimeError, match="planted"),
                    failing if rank else contextlib.nullcontext(),
                ):
                    index.search(QUERIES[: 5 + rank], 3, exclude=[1])
                found = index.search(QUERIES[:9], 3, eps=0)
                assert_within(found, all_distances(QUERIES[:9], ROWS[:200]))


def _an_interrupted_exchange(rank, folder):
    """Rank 1 gets Ctrl-C just as the queries are to be gathered, when it can no longer tell rank 0."""
    with world(rank, 2, folder):
        index, gather = ShardedIndex(24, timeout=2), dist.ProcessGroup.allgather
        index.add(ROWS[rank:200:2], range(rank, 200, 2))

        def interrupted(group, parts, own):
            if rank and own[0].is_floating_point():
                raise KeyboardInterrupt
            return gather(group, parts, own)

        dist.barrier()
        with (
            pytest.raises(KeyboardInterrupt if rank else RuntimeError),
            mock.patch.object(dist.ProcessGroup, "allgather", interrupted),
        ):
            index.search(QUERIES, 3)
        for other in (index, ShardedIndex(24)):
            with pytest.raises(RuntimeError, match="state_dict still saves"):
                other.search(QUERIES, 3)
        twin = ShardedIndex(24)
        twin.load_state_dict(index.state_dict())
        assert twin.ids.tolist() == list(range(rank, 200, 2))
        (folder / f"done{rank}").touch()
        while not (folder / f"done{1 - rank}").exists():
            time.sleep(0.05)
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


@pytest.mark.parametrize(
    "program", [_faults, _failures_between_exchanges, _an_interrupted_exchange, _a_silent_rank]
)
def test_a_fault_on_one_rank_is_an_error_on_the_others(tmp_path, on_ranks, program):
    on_ranks(program, 2, tmp_path)


def _as_if_on_nccl(program, rank, folder):
    """No collective may go to the user's group, whose watchdog would end the process if one failed."""

    def communicator(*_):
        assert os.environ["TORCH_NCCL_ASYNC_ERROR_HANDLING"] == "2"
        return mock.Mock()

    dist.ProcessGroupNCCL = communicator
    dist.ProcessGroup.allgather = dist.ProcessGroup.alltoall_base = None
    channels.uses_nccl = lambda group: True
    program(rank, folder)


def _faults_beside_nccl(rank, folder):
    _as_if_on_nccl(_faults, rank, folder)


def _a_silent_rank_beside_nccl(rank, folder):
    _as_if_on_nccl(_a_silent_rank, rank, folder)


@pytest.mark.parametrize("program", [_faults_beside_nccl, _a_silent_rank_beside_nccl])
def test_a_group_with_nccl_exchanges_through_its_own_backends(tmp_path, on_ranks, program):
    on_ranks(program, 2, tmp_path)


def _on_nccl(rank, folder):
    dist.init_process_group("nccl", f"file://{folder}/meeting", rank=rank, world_size=1)
    for device in (None, "cpu"):
        index = ShardedIndex(24, device=device)
        index.add(ROWS[:200].to(index.device))
        found = index.search(QUERIES[:9].to(index.device), 3, eps=0)
        assert found.ids.is_cuda == (device is None)
        assert_within(found, all_distances(QUERIES[:9], ROWS[:200]))
    dist.destroy_process_group()


def test_one_rank_on_nccl(card, tmp_path, on_ranks):
    on_ranks(_on_nccl, 1, tmp_path)


def test_without_a_process_group():
    with pytest.raises(RuntimeError, match="torchrun"):
        ShardedIndex(4)


@pytest.mark.parametrize(
    ("backend", "device"),
    [
        ("undefined", "cuda:0"),
        ("nccl", "cuda:0"),
        ("cpu:gloo,cuda:nccl", "cuda:0"),
        ("gloo", "cpu"),
    ],
)
def test_the_shard_lives_on_the_groups_device(gpu, backend, device, monkeypatch):
    """The group is a stand-in, for which torch's own rule says what a CUDA machine would choose."""
    monkeypatch.setattr(torch._C, "_get_accelerator", lambda *_, **__: torch.device("cuda"))
    group, world = mock.Mock(), dist.distributed_c10d._world
    monkeypatch.setitem(world.pg_map, group, (backend, None))
    monkeypatch.setitem(
        world.pg_backend_config, group, str(dist.BackendConfig(dist.Backend(backend)))
    )
    for name, value in {"is_initialized": True, "get_rank": 0, "get_world_size": 1}.items():
        monkeypatch.setattr(dist, name, lambda *_, value=value: value)
    assert ShardedIndex(4, group=group)._shard.device == torch.device(device)


def _same_labels(index, whole, keys):
    torch.testing.assert_close(index.get(keys), whole.get(keys))
    ours, theirs = index.attributes(keys), whole.attributes(keys)
    assert {name: own.tolist() for name, own in ours.items()} == {
        name: own.tolist() for name, own in theirs.items()
    }


def _documents(size, rank, folder):
    keys, whole = [f"doc {n}" for n in range(900)], ft.Index(24)
    columns = [
        {"tenant": [f"t{n % 7}" for n in range(450)], "early": 1},
        {"tenant": [f"t{n % 9}" for n in range(450)][::-1], "tags": [["a", "b"], []] * 225},
    ]
    for half in (0, 1):
        whole.add(ROWS[half:900:2], keys[half::2], attributes=columns[half])
    changes = [(ROWS[900:902], ["doc 1", "new 0"]), (ROWS[902:904], ["new 1", "doc 2"])]
    with world(rank, size, folder):
        if size == 2:
            index = ShardedIndex(24)
            index.add(ROWS[rank:900:2], keys[rank::2], attributes=columns[rank])
            before = index.search(ROWS[2 if rank else 1], 1).ids
            assert before.item() in index.upsert(*changes[rank], attributes={"fresh": True})
            index.save(folder / "saved")
        else:
            index = ShardedIndex.load(folder / "saved")
        for change in changes:
            whole.upsert(*change, attributes={"fresh": True})
        _same_labels(index, whole, ["doc 2", "doc 1", "new 1", keys[10 + rank]])
        queries = QUERIES[: 3 + rank]
        for filters in (
            [{"where": {"early": slice(0, 2)}}, {}],
            [
                {"where": {"$or": [{"early": {"$ne": 1}}, {"early": {"$gt": 0, "$lte": 0}}]}},
                {"where": {"tags": "b"}},
            ],
            [{"same": {"tenant": ["t8", "t1", "t0"]}}, {"different": {"tenant": "t2"}}],
            [{"allow": keys[:20]}, {"exclude": [keys[:800], [], keys[5:6], ["nobody"]]}],
        ):
            ours, theirs = (i.search(queries, 4, eps=0, **filters[rank]) for i in (index, whole))
            assert index.keys(ours.ids).tolist() == whole.keys(theirs.ids).tolist()
            ours, theirs = (i.search_radius(queries, 24, **filters[rank]) for i in (index, whole))
            assert torch.equal(ours.distances, theirs.distances)
        graph = index.knn_graph(3, eps=0, same="tenant", include_self=True)
        tenants = index.attributes(graph.ids)["tenant"]
        assert (tenants == tenants[:, :1]).all() and torch.equal(graph.ids[:, 0], index.ids)
        assert len(index.select({"fresh": True})) == 4 // size
        with pytest.raises((ValueError, RuntimeError), match="no column 'colour'"):
            index.search(queries, 1, where={"colour": 1} if rank == 0 else None)
        if size == 2:
            with pytest.raises(ValueError, match="'x' was given on two ranks"):
                index.upsert(ROWS[0], "x")
            with pytest.raises((TypeError, RuntimeError), match="'tenant' holds strings"):
                index.upsert(ROWS[0], keys[20 + rank], attributes={"tenant": [1, "t"][rank]})
            _same_labels(index, whole, keys[20:22])
            index.add(ROWS[0], "twice")
            with pytest.raises(ValueError, match="'twice' is on rank 0 and on another"):
                index.build()


def _documents_on_two(rank, folder):
    _documents(2, rank, folder)


def _documents_on_one(rank, folder):
    _documents(1, rank, folder)


def test_string_ids_and_attributes_across_ranks(tmp_path, on_ranks):
    on_ranks(_documents_on_two, 2, tmp_path)
    on_ranks(_documents_on_one, 1, tmp_path)
