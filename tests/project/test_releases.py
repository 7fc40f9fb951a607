"""What a released main stored still opens."""

import pickle
import runpy

import pytest
import torch
from torch.testing import assert_close

from support import ROOT, view_of

RELEASES = sorted(path.parent for path in ROOT.glob("tests/fixtures/*/calls.pt"))
MAKER = runpy.run_path(ROOT / "tests/fixtures/make_release.py")
FIRST = "db36ddc"  # It had no graphs, no statistics and no exported searches.
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def assert_answers(modules, release):
    calls = torch.load(release / "calls.pt")
    assert len(modules) >= 12
    for name, module in modules.items():
        given, expected = calls[name]
        found = module(*given)
        assert_close(found if isinstance(found, torch.Tensor) else tuple(found), expected, msg=name)


def test_a_whole_saved_model(release):
    model = torch.load(release / "model.pt", weights_only=False)
    assert_answers(model, release)
    assert_answers(pickle.loads(pickle.dumps(model)), release)
    assert model["FJLT"].seed == 1
    assert model["l2"].add(torch.ones(12)).item() == 140
    assert len(view_of(model["l2"]).sample) == 4
    sets = model["SetIndex"]
    found = sets.search_sets(sets.get(sets.ids), 1)
    assert torch.equal(found.ids[:, 0], sets.ids) and not found.distances.any()


def test_pickles(release):
    objects = pickle.loads((release / "objects.pickle").read_bytes())
    assert_answers(
        {name: value for name, value in objects.items() if isinstance(value, torch.nn.Module)},
        release,
    )
    calls = torch.load(release / "calls.pt")
    (x,), y = calls["FJLTProjection"]
    assert_close(torch.from_numpy(objects["FJLTProjection"].transform(x.numpy())), y)
    assert objects["FJLTProjection"].inverse_transform(y.numpy()).shape == x.shape
    assert objects["FJLTProjection"].get_params()["n_components"] == 4
    queries = calls["l2"][0][0]
    for name, again in {
        "neighbours": objects["l2"].search(queries, 2),
        "ball": objects["l2"].search_radius(queries, 3),
    }.items():
        assert type(objects[name]) is type(again)
        assert_close(objects[name], again)
    radius, handle, outcome = objects["steps"]
    assert radius.shape == handle.shape == outcome.shape
    assert objects["distortion"].rms > 0
    if release.name != FIRST:
        (x,), y = calls["KNeighborsTransformer"]
        graph = objects["KNeighborsTransformer"].transform(x.numpy())
        assert_close(torch.from_numpy(graph.toarray()), y)
        assert objects["stats"].rows == len(objects["l2"])


def test_a_state_dict_loads_strictly(release):
    names = torch.load(release / "calls.pt")
    model = torch.nn.ModuleDict(
        {name: module for name, (module, _) in MAKER["modules"]().items() if name in names}
    )
    model["FJLT"].seed = 5
    model.load_state_dict(torch.load(release / "state_dict.pt"), strict=True)
    assert_answers(model, release)


def test_an_exported_program(release):
    if torch.__version__ < "2.13":
        pytest.skip("torch does not read the programs of a later torch")
    (x,), y = torch.load(release / "calls.pt")["FJLT"]
    assert_close(torch.export.load(release / "layer.pt2").module()(x.repeat(2, 1)), y.repeat(2, 1))
    if release.name != FIRST:
        (x,), found = torch.load(release / "calls.pt")["searches"]
        assert_close(torch.export.load(release / "searches.pt2").module()(x), found)
