"""The C++ extension takes no shape, dtype or index on trust."""

import pytest
import torch

import fjlt_torch as ft
from fjlt_kernels import KERNELS, cpu
from fjlt_kernels.cpu import _native
from support import clustered

# Only Triton reads these, or no kernel does.
UNREAD = {("table", "centre_dots"), ("table", "for_rows")}


def tensors_in(value, path=()):
    if isinstance(value, torch.Tensor):
        yield path, value
    elif path[-2:] not in UNREAD:
        fields = value if isinstance(value, dict) else getattr(value, "_asdict", dict)()
        for name, part in fields.items():
            yield from tensors_in(part, (*path, name))


def replaced(value, path, new):
    if not path:
        return new
    if isinstance(value, dict):
        return value | {path[0]: replaced(value[path[0]], path[1:], new)}
    return value._replace(**{path[0]: replaced(getattr(value, path[0]), path[1:], new)})


@pytest.fixture(scope="module")
def calls():
    """One real call of each native function, with as many of its optional tensors as it gets."""
    seen = {}

    class Recorder:
        def __getattr__(self, name):
            def call(**arguments):
                seen[name] = max(
                    seen.get(name, {}), arguments, key=lambda given: len(list(tensors_in(given)))
                )
                return getattr(_native, name)(**arguments)

            return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cpu, "_native", Recorder())
        ft.hadamard(ft.Rotation(24)(ft.FJLT(40, 24)(torch.randn(3, 40))))
        ft.SparseProjection(9, 8)(torch.eye(9).to_sparse())
        for rows in (clustered(9000, 128), torch.randn(4200, 128) > 0):
            index = ft.Index(128, "l2" if rows.is_floating_point() else "hamming", seed=0)
            index.add(rows)
            index.build().remove(7)
            filters = {"allow": torch.rand(3, 9000) < 0.9, "exclude": [[1], [2], [3]]}
            index.explain(rows[:3], 2, recall=0.9, **filters)
            index.explain(rows[:3], 2, recall=0.9, exclude=filters["exclude"])
            index.explain(rows[:3], 2, allow=[[1, 5], [2], [3]])
            index.search_radius(rows[:3], 1.0, **filters)
        packed = ft.Index(8, bits=4)
        ids = packed.add(torch.randn(9, 8))
        seen.pop("decode", None)  # That was of no rows.
        packed.get(ids)
        points = torch.randn(600, 3)
        compact, narrow, sets = ft.Index(3, bits=2), ft.Index(3), ft.SetIndex(128, "ip", seed=0)
        compact.add(points)
        compact.search(points[:3], 2, originals=points)
        narrow.add(points.repeat(7, 1))
        narrow.build().search(points[:9], 2)
        narrow.search_radius(points[:9], 0.1)
        ft.proximity.farthest_points(points, 40)
        earlier = dict(seen)
        sets.add(clustered(9000, 128).split(9))
        sets.build().search_sets(clustered(4, 128), 2)
        seen |= earlier
        rescoring = seen["rescore"]  # The walk's own calls may have no slots.
        banded = ft.TraceIndex(8, 0.1, seed=0)
        banded.add(torch.eye(8))
        banded.search(torch.eye(8) + torch.eye(8).roll(1, 0) + torch.eye(8).roll(2, 0))
    return seen | {"rescore": rescoring}


@pytest.mark.parametrize(
    "kernel", [name for name in KERNELS if name != "brute_force"]
)  # It is `rescore`.
def test_each_tensor_is_checked(calls, kernel):
    arguments, function = calls[kernel], getattr(_native, kernel)
    for path, given in tensors_in(arguments):
        # A search reads one of the two preconditioners for queries.
        unused = {"estimated": "for_queries"}.get(
            getattr(arguments.get("budget"), "tag", None), "for_estimates"
        )
        if kernel.endswith("tree") and path == ("rows", "vectors"):
            continue
        if unused in path or (path[-1] == "centre_dots" and len(path) > 1):
            continue
        wrong = [given[None], given.to(torch.int16), given.to("meta"), given.tolist()]
        wrong += [torch.stack([given, given], -1)[..., 0]] * (given.numel() > 1)
        wrong += [torch._neg_view(given)] * given.is_floating_point()
        for replacement in wrong:
            with pytest.raises(ValueError, match=r"must|wrong"):
                function(**replaced(arguments, path, replacement))
    sized = [name for name, value in arguments.items() if isinstance(value, torch.Tensor)]
    last = "offsets" if "range" in kernel else sized[-1]
    with pytest.raises(ValueError, match="has size"):
        function(**arguments | {last: arguments[last][1:]})
    with pytest.raises(ValueError, match="is missing"):
        function(**{name: value for name, value in arguments.items() if name != last})


@pytest.mark.parametrize(
    ("kernel", "path"),
    [
        ("quantise", "owners"),
        ("assign", "barred"),
        ("rescore", "slots"),
        ("search", "table.slots"),
        ("search", "table.lists.offsets"),
        ("range_search", "table.slots"),
        ("rerank", "places"),
        ("rerank", "slots"),
        ("set_distances", "chosen"),
        ("farthest_points", "sampling.offsets"),
    ],
)
def test_indices_past_the_end_are_refused(calls, kernel, path):
    path = tuple(path.split("."))
    wrong = dict(tensors_in(calls[kernel]))[path] + 10**6
    with pytest.raises(ValueError, match=r"past|no centre|offsets"):
        getattr(_native, kernel)(**replaced(calls[kernel], path, wrong))


def test_a_table_that_changes_between_calls_is_read_again(calls):
    arguments = calls["search"]
    codes = arguments["table"].codes.clone()
    arguments = replaced(arguments, ("table", "codes"), codes)
    _native.search(**arguments)
    before, old = arguments["ids"].clone(), codes.data
    codes.data = old.clone()
    old.zero_()
    _native.search(**arguments)
    assert torch.equal(arguments["ids"], before)
    codes.data = codes.data[:1]
    with pytest.raises(ValueError, match="has size"):
        _native.search(**arguments)
