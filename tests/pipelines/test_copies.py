"""Every public class can be copied, pickled, and sent to a worker by each start method."""

import copy
import inspect
import io
import pickle

import pytest
import torch
import torch.distributed as dist

import fjlt_torch as ft
import fjlt_torch.sklearn
from fjlt_torch.distributed import ShardedIndex
from support import python
from tests.pipelines import copies


def saved_and_loaded(made):
    torch.save(made, stream := io.BytesIO())
    stream.seek(0)
    return torch.load(stream, weights_only=False)


COPIERS = [copy.deepcopy, lambda made: pickle.loads(pickle.dumps(made)), saved_and_loaded]


def test_every_public_class_has_a_case():
    modules = (ft, ft.intrinsic, ft.linalg, ft.proximity, ft.distributed, fjlt_torch.sklearn)
    public = (getattr(module, name) for module in modules for name in module.__all__)
    classes = {
        each.__name__ for each in public if inspect.isclass(each) and not issubclass(each, tuple)
    }
    assert classes == {name.partition(",")[0] for name in copies.MAKERS} | {"ShardedIndex"}


@pytest.mark.parametrize("name", copies.MAKERS)
def test_a_copy_gives_the_same_answers(name):
    made = copies.MAKERS[name]()
    expected = copies.answer(made)
    assert [copies.answer(copier(made)) for copier in COPIERS] == [expected] * len(COPIERS)


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_worker_gives_the_same_answers(method):
    assert python(copies.__file__, method, OMP_NUM_THREADS="1").stdout == "all agree\n"


def _a_sharded_index(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=1)
    for group in (None, dist.new_group()):
        index = ShardedIndex(16, group=group, seed=0)
        index.add(copies.ROWS[:50])
        expected = copies.answer(index)
        assert copies.answer(copy.deepcopy(index)) == expected
        if group is None:
            assert [copies.answer(copier(index)) for copier in COPIERS] == [expected] * len(COPIERS)
        else:
            with pytest.raises(TypeError, match="state_dict"):
                pickle.dumps(index)
    dist.destroy_process_group()


def test_a_sharded_index(tmp_path, on_ranks):
    on_ranks(_a_sharded_index, 1, tmp_path)
