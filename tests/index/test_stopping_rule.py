"""A calibration is used only under the version of the stopping rule that it was fitted under."""

import io
import zlib

import pytest
import torch

import fjlt_torch as ft
from fjlt_kernels import MARGINS, RULE_VERSION, STOPPING_RULE
from fjlt_torch._index import serialization
from support import all_distances, built_once, clustered, recall_of, view_of


def test_the_constants_change_only_with_the_version():
    assert {4: 3533515893}[RULE_VERSION] == zlib.crc32(repr((*STOPPING_RULE, *MARGINS)).encode())


@pytest.mark.parametrize("version", [1, RULE_VERSION, 99])
@pytest.mark.parametrize("mapped", [False, True])
def test_an_index_with_another_rule_is_calibrated_again(version, mapped, monkeypatch, tmp_path):
    queries, rows = clustered(9500, 32, clusters=1).tensor_split([500])
    index = built_once(rows)
    view_of(index).calibration.curves[:, :2] -= 9  # Now every query stops at its first lists.
    with monkeypatch.context() as patch:
        patch.setattr(serialization, "RULE_VERSION", version)
        index.save(tmp_path / "index")
    loaded = ft.load(tmp_path / "index", mmap=mapped)
    assert torch.equal(view_of(loaded).main.table.codes, view_of(index).main.table.codes)
    loaded.save(again := io.BytesIO())
    for each in (loaded, ft.load(io.BytesIO(again.getvalue()))):
        recall = recall_of(each.search(queries, 10, recall=0.99), all_distances(queries, rows))
        assert (recall > 0.9875) == (version != RULE_VERSION)
