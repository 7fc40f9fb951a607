"""What every projection promises. A new one joins FAMILY and inherits all of these."""

import copy
import hashlib
import pickle
from functools import partial

import pytest
import torch

import fjlt_torch as ft
from support import ROOT, python, spiky

FAMILY = {
    "fjlt": ft.FJLT,
    "fjlt-sign": partial(ft.FJLT, entries="sign"),
    "fjlt-l1": partial(ft.FJLT, p=1),
    "srht": ft.SRHT,
    "sparse": ft.SparseProjection,
    "kac": ft.KacProjection,
    "kac-l1": partial(ft.KacProjection, p=1),
    "rotation": lambda width, _, **options: ft.Rotation(width, **options),
    **{
        e: partial(ft.DenseProjection, entries=e)
        for e in ("gaussian", "orthogonal", "sign", "achlioptas")
    },
}
ON_KERNELS = ("fjlt", "fjlt-sign", "fjlt-l1", "srht", "sparse", "rotation")


@pytest.fixture(params=FAMILY)
def make(request):
    """The layers that use no kernel of ours need only one backend."""
    place = request.getfixturevalue("place") if "place" in request.fixturenames else None
    if (
        place
        and place.backend != "cpu"
        and place.device.type == "cpu"
        and request.param not in ON_KERNELS
    ):
        pytest.skip("the same code as on the cpu backend")
    return partial(FAMILY[request.param], seed=1, device=place.device if place else None)


def close(a, b, tolerance=2e-5):
    torch.testing.assert_close(a, b, rtol=0, atol=tolerance * float(b.abs().max()) + 1e-30)


@pytest.mark.parametrize("width", [1, 3, 768, 1000, 3584])
def test_any_width_equals_the_dense_matrix(place, make, width):
    layer = make(width, min(width, 6))
    matrix = layer.to_dense()
    x, y = place.put(torch.randn(2, 3, width)), place.put(torch.randn(5, layer.out_features))
    close(layer(x), x @ matrix.T)
    close(layer.adjoint(y), y @ matrix)


def test_last_rows_of_a_batch(place, make):
    layer, x = make(64, 16), place.put(torch.randn(place.size(8193, 33), 64))
    close(layer(x), x @ layer.to_dense().T)
    assert torch.equal(layer(x), layer(x))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_dtype_is_kept_and_sums_are_wide(place, make, dtype):
    layer, x = make(4096, 8), place.put(torch.full((2, 4096), 100.0), dtype)
    assert layer(x).dtype == layer.adjoint(layer(x)).dtype == dtype
    close(layer(x).float(), layer(x.float()), max(2e-5, torch.finfo(dtype).eps))


def test_layouts(place, make):
    layer, base = make(24, 5), place.put(torch.randn(24, 49))
    for x in (
        base.T,
        base[:, :48:2],
        base[:1, :24].expand(3, 24),
        base.flatten()[3:27],
        torch._neg_view(base[:, :24]),
    ):
        assert torch.equal(layer(x), layer(x.clone(memory_format=torch.contiguous_format)))


def test_empty(place, make):
    layer = make(24, 5)
    assert layer(place.put(torch.empty(0, 24))).shape == (0, layer.out_features)
    assert layer.adjoint(place.put(torch.empty(3, 0, layer.out_features))).shape == (3, 0, 24)


@pytest.mark.parametrize("width", [1, 16])
def test_no_aliasing(place, make, width):
    x = place.put(torch.randn(4, width))
    before, layer = x.clone(), make(width, width)
    for out in (layer(x), layer.adjoint(x), ft.hadamard(x)):
        out.zero_()
        assert torch.equal(x, before)


def test_nan_stays_in_its_row(place, make):
    x = place.put(torch.randn(20, 50))
    x[7] = torch.nan
    assert make(50, 9)(x).isnan().any(1).tolist() == [row == 7 for row in range(20)]


def test_spiky_input_keeps_its_norm(place, make):
    seeds = place.size(200, 6)
    x = place.put(spiky(128))
    layers = (make(128, 64, seed=seed) for seed in range(seeds))
    norms = torch.stack([layer(x).norm(layer.p, 1) for layer in layers])
    assert (norms.square().mean(0) - 1).abs().max() < 0.05 * (200 / seeds) ** 0.5


def test_a_checkpoint_carries_the_map(place, make):
    source, target, x = make(40, 8), make(40, 8, seed=2), place.put(torch.randn(3, 40))
    assert not torch.equal(source(x), target(x))
    target.load_state_dict(source.state_dict(), strict=True)
    assert torch.equal(source(x), target(x))
    assert target.seed == 1
    with pytest.raises(RuntimeError, match="size mismatch"):
        target.load_state_dict(make(80, 9, seed=3).state_dict())
    assert torch.equal(source(x), target(x))


def test_inference_mode_then_backward(place, make):
    with torch.inference_mode():
        layer = make(40, 8)
        first = layer(place.put(torch.ones(40)))
    x = place.put(torch.ones(40)).requires_grad_()
    layer(x).sum().backward()
    assert torch.equal(layer(x), first)
    close(x.grad, layer.to_dense().sum(0))


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_coo, torch.sparse_csc])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_sparse_input(place, make, layout):
    x = place.put(torch.randn(9, 300) * (torch.rand(9, 300) < 0.01))
    close(make(300, 8)(x.to_sparse(layout=layout)), make(300, 8)(x))


def test_copies(make):
    layer, x = make(40, 8), torch.randn(3, 40)
    for twin in (
        pickle.loads(pickle.dumps(layer)),
        copy.deepcopy(layer),
        copy.deepcopy(layer).half(),
    ):
        assert torch.equal(twin(x), layer(x))
    assert layer.double().to_dense().dtype == torch.float64
    assert not list(layer.parameters())


def test_meta_construction(make):
    layer, x = make(40, 8, device="meta"), torch.randn(3, 40)
    assert layer(x.to("meta")).shape == (3, layer.out_features)
    layer.to_empty(device="cpu").reset_parameters()
    assert torch.equal(layer(x), make(40, 8)(x))
    with torch.device("meta"):
        assigned = make(40, 8, seed=None)
    assigned.load_state_dict(layer.state_dict(), assign=True)
    assert torch.equal(assigned(x), layer(x))


def test_a_seed_leaves_the_global_generator_alone(make):
    before = torch.get_rng_state()
    make(40, 8)
    assert torch.equal(torch.get_rng_state(), before)
    drawn = make(40, 8, seed=None)
    assert drawn.seed != make(40, 8, seed=None).seed
    torch.set_rng_state(before)
    assert torch.equal(make(40, 8, seed=None).to_dense(), drawn.to_dense())


def test_repr(make):
    layer = make(40, 8)
    sizes = (
        ("features=40",) if isinstance(layer, ft.Rotation) else ("in_features=40", "out_features=8")
    )
    assert all(part in repr(layer) for part in (*sizes, "seed=1"))


@pytest.mark.parametrize(
    ("x", "error", "words"),
    [
        (torch.ones(2, 39), ValueError, "width 40"),
        (torch.tensor(1.0), ValueError, "width 40"),
        (torch.ones(40, dtype=torch.int64), TypeError, "int64"),
        (torch.ones(40, device="meta"), ValueError, "is on meta"),
        ([1.0] * 40, TypeError, "must be a tensor"),
    ],
)
def test_bad_input(make, x, error, words):
    with pytest.raises(error, match=words):
        make(40, 8)(x)


def test_bad_sizes(make):
    for sizes, words in [
        ((0, 1), "at least 1"),
        ((2**40 + 1, 8), "limit"),
        ((2**29, 2**25), "limit"),
    ]:
        with pytest.raises(ValueError, match=words):
            make(*sizes)


def test_saved_state_dicts_still_load_and_seeds_still_draw_them():
    saved = torch.load(ROOT / "tests/fixtures/format1/projections.pt", weights_only=True)
    for name in FAMILY.keys() - {"rotation", "sparse"}:  # Format 1 had neither.
        make = FAMILY[name]
        layer = make(40, 8, seed=2)
        layer.load_state_dict(saved[name]["state"])
        close(layer(saved["x"]), saved[name]["y"])
        close(make(40, 8, seed=1)(saved["x"]), saved[name]["y"])


@pytest.mark.parametrize("threads", ["1", "3"])
def test_a_seed_is_pinned_across_processes(threads):
    program = (
        "import fjlt_torch as ft\n"
        "for t in ft.FJLT(1000, 64, seed=7).state_dict().values(): print(t.tolist())"
    )
    text = python("-c", program, OMP_NUM_THREADS=threads).stdout
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "ad582e596e456aae"
