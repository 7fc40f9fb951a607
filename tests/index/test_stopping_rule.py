"""A calibration is used only under the version of the stopping rule that it was fitted under."""

import io
import zlib

import pytest
import torch

import fjlt_torch as ft
from fjlt_kernels import STOPPING_RULE
from fjlt_torch._index import serialization
from support import all_distances, built_once, clustered, recall_of, view_of


def test_the_constants_change_only_with_the_version():
    assert {3: 2263413648}[STOPPING_RULE.version] == zlib.crc32(repr(tuple(STOPPING_RULE)).encode())


@pytest.mark.parametrize("version", [1, STOPPING_RULE.version, 99])
@pytest.mark.parametrize("mapped", [False, True])
def test_an_index_with_another_rule_is_calibrated_again(version, mapped, monkeypatch, tmp_path):
    queries, rows = clustered(9500, 32).tensor_split([500])
    index = built_once(rows)
    view_of(index).calibration.curves[:, 1:3] -= (
        9  # With this, every query stops at its first list.
    )
    with monkeypatch.context() as patch:
        patch.setattr(serialization, "STOPPING_RULE", STOPPING_RULE._replace(version=version))
        index.save(tmp_path / "index")
    loaded = ft.load(tmp_path / "index", mmap=mapped)
    assert torch.equal(view_of(loaded).main.table.codes, view_of(index).main.table.codes)
    loaded.save(again := io.BytesIO())
    for each in (loaded, ft.load(io.BytesIO(again.getvalue()))):
        recall = recall_of(each.search(queries, 10, recall=0.99), all_distances(queries, rows))
        assert (recall > 0.9875) == (version != STOPPING_RULE.version)
