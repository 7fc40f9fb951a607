"""PCA, which lets a table be narrower than its rows.

A row becomes its *head*, the coordinates along the leading axes, and the length of its *tail*, the
rest. Tails of lengths a and b are at least |a - b| apart, so no distance grows, and a bound in the
narrow table is a true one. The width is chosen by trying each on a sample, against a model of cost.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, inf
from torch.nn.functional import normalize, pad

from fjlt_kernels import Table, batches, to_device
from fjlt_torch._buffers import give_back_free_memory
from fjlt_torch._index import costs
from fjlt_torch._index.ivf.preconditioner import in_panels
from fjlt_torch._random import Draws

Embed = Callable[[Tensor], Tensor]  # from slots to centred rows

_WIDTHS = (16, 32, 48, 64, 80, 96, 128, 160, 192, 224, 256, 320, 384, 512, 640, 768)
_QUERIES = 96  # of a trial
_K = 10
_NEAR = 64  # rows that are followed for each query
_OTHERS = 2048  # that stand for the far rows
_TRAINING = 4096  # rows that the axes are fitted to
_MOST_SEARCHED = 2**19
# Keeps the basis a contraction once it is rounded to float32, which moves it by under 2**-19.
_SHRINK = 1 - 2.0**-16


class PCA(NamedTuple):
    basis: Tensor  # as a `Preconditioner` takes it
    cosine: float  # of the angle that is usual between the tails of neighbours
    noise: float  # the error of a squared distance that assumes it, over the query's squared tail


def usual_tail_share(table: Table) -> float:
    """An ordinary query's squared tail, over its k-th key. It is 0 for a table with no tails."""
    if table.lists is None or table.for_rows is None or not table.for_rows.tail:
        return 0.0
    # A centre's last coordinate is the mean tail of its rows, and its spread stands for their k-th key.
    lists = table.lists
    shares = (lists.centres.points[:, -1].square() / lists.spreads).nan_to_num(0)[lists.sizes > 0]
    return max(1e-12, float(shares.sort().values[len(shares) // 2])) if len(shares) else 1.0


def _kth(values: Tensor) -> Tensor:
    """`kthvalue` raises on CUDA in the deterministic mode of torch 2.8 and 2.9."""
    return values.topk(_K, 1, largest=False).values[:, -1:]


def _principal(sample: Tensor, count: int) -> Tensor:
    """The leading axes of float32 rows, as float64 columns."""
    span = None
    if sample.shape[1] > 2 * count:
        span = torch.linalg.qr((sample.T @ (sample @ sample[:count].T)).double()).Q
        sample = sample @ span.float()
    axes = torch.linalg.eigh((sample.T @ sample).double()).eigenvectors.flip(1)[:, :count]
    return axes if span is None else span @ axes


def _neighbours_of(queries: Tensor, rows: Embed, slots: Tensor) -> Tensor:
    """The slots of each query's neighbours, by brute force, less the nearest: it may be itself."""
    scores = queries[:, :0]
    found = slots.new_empty((len(queries), 0))
    for batch in batches(len(slots), (16 if slots.is_cpu else 1) * max(queries.shape)):
        batch_rows = rows(slots[batch])
        gaps = torch.addmm(batch_rows.square().sum(1), queries, batch_rows.T, alpha=-2)
        gaps, at = gaps.topk(min(_NEAR + 1, len(batch_rows)), largest=False)
        gaps = torch.cat([scores, gaps], 1)
        names = torch.cat([found, slots[batch][at]], 1)
        scores, kept = gaps.topk(min(_NEAR + 1, gaps.shape[1]), largest=False)
        found = names.gather(1, kept)
    return found[:, 1:]


class _Pairs(NamedTuple):
    """Queries against rows, with a last dimension for the widths."""

    apart: Tensor  # squared distances if the tails were orthogonal
    parallel: Tensor  # what parallel tails would take off
    query_tails: Tensor

    @classmethod
    def of(cls, queries: Tensor, rows: Tensor, axes: Tensor, widths: list[int]) -> _Pairs:
        """The rows are (1 or queries, any number, dim)."""
        sizes = [b - a for a, b in itertools.pairwise([1, *widths])]

        def described(points: Tensor) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
            points = points.double()
            heads = points @ axes[:, : widths[-1] - 1] * _SHRINK
            squares = points.square().sum(-1, keepdim=True)
            sums = heads.square().cumsum_(-1)
            kept = torch.stack([sums[..., width - 2] for width in widths], -1)
            return heads.split(sizes, -1), squares, (squares - kept).sqrt()

        own_bands, own_squares, own_tails = described(queries[:, None])
        bands, squares, tails = described(rows)
        products = [
            (a @ b.mT)[:, 0] if len(b) > 1 else a[:, 0] @ b[0].T
            for a, b in zip(own_bands, bands, strict=True)
        ]
        apart = own_squares + squares - 2 * torch.stack(products, -1).cumsum(-1)
        return cls(apart=apart, parallel=2 * own_tails * tails, query_tails=own_tails)


class _Fit(NamedTuple):
    """How well each width's keys follow the `true` squared distances to the queries' neighbours."""

    cosines: Tensor
    noises: Tensor
    limits: Tensor
    rescored: Tensor  # neighbours within the limits

    @classmethod
    def of(cls, near: _Pairs, true: Tensor) -> _Fit:
        seen = ((near.apart - true) / near.parallel)[:, :_K].nan_to_num(0, 0, 0)
        # Somewhat above the mean, which gives rows with long tails the benefit of the doubt.
        cosines = (seen.mean((0, 1)) + seen.std((0, 1)) / 2).round(decimals=2).clamp(0.2, 1)
        keys = near.apart - cosines * near.parallel
        tails = near.query_tails.square()
        errors = ((keys - true) / tails)[:, : 2 * _K].nan_to_num(0, 0, 0)
        noises = (
            errors.var(1).quantile(0.5, 0).sqrt().round(decimals=2).nan_to_num(0).clamp(min=0.01)
        )
        limits = _kth(keys) + 3 * noises * tails
        return cls(cosines.nan_to_num(0.2), noises, limits, (keys <= limits).sum((0, 1)))


class _Trial(NamedTuple):
    width: int
    cosine: float
    noise: float
    rescored: float  # rows a query, at a stated recall
    rescored_exactly: float


def _trials(
    queries: Tensor, rows: Embed, searched: Tensor, count: int, axes: Tensor, widths: list[int]
) -> Iterator[_Trial]:
    sample = rows(searched[_QUERIES : _QUERIES + _OTHERS])
    parts = []
    neighbours = _neighbours_of(queries, rows, searched)
    for batch in batches(len(queries), (32 if queries.is_cpu else 1) * _NEAR * queries.shape[1]):
        batch_rows = rows(neighbours[batch].flatten()).unflatten(0, (-1, neighbours.shape[1]))
        squares = (batch_rows - queries[batch, None]).double().square().sum(2)
        parts.append((*_Pairs.of(queries[batch], batch_rows, axes, widths), squares))
        give_back_free_memory()
    *columns, true = map(torch.cat, zip(*parts, strict=True))
    kth = _kth(true)
    fit = _Fit.of(_Pairs(*columns), true[..., None])

    # Where data is dense, many rows past the neighbours pass too. The sample stands for them.
    beyond = torch.cdist(queries, sample).square() > 1.001 * true.amax(1, True)
    passed = neighbours.new_zeros((2, len(widths)), dtype=torch.int64)
    size = 256 if sample.is_cpu else len(sample)
    for batch_rows, outside in zip(sample.split(size), beyond.split(size, 1), strict=True):
        far, parallel, _ = _Pairs.of(queries, batch_rows[None], axes, widths)
        within = (far - fit.cosines * parallel <= fit.limits) & outside[..., None]
        passed += torch.stack([within, far - parallel <= kth[..., None]]).sum((1, 2))

    results = torch.stack([fit.cosines, fit.noises, fit.rescored, *passed], 1).tolist()
    for width, (cosine, noise, near, strays, exactly) in zip(widths, results, strict=True):
        rescored = (near + strays * len(searched) / len(sample)) / len(queries)
        yield _Trial(width, cosine, noise, rescored, exactly * count / len(sample) / len(queries))


def _cheapest(trials: Iterator[_Trial], rows: int, dim: int) -> _Trial | None:
    """The best width, if it saves a tenth of a search's cost."""

    def cost(trial: _Trial) -> float:
        # Many candidates become far more at a high recall, and exact search must not get slower.
        is_slower = trial.rescored_exactly * costs.of_candidate(dim) > rows * (dim - trial.width)
        if trial.rescored > _NEAR / 2 or is_slower:
            return inf
        return costs.of_table(rows, dim, trial.width, trial.rescored)

    best = min(trials, key=cost)
    return best if cost(best) < 0.9 * costs.of_table(rows, dim, dim, _K + 1) else None


def fit_pca(rows: Embed, slots: Tensor, dim: int, draws: Draws) -> PCA | None:
    """Axes for the rows at `slots`, which are `dim` wide once embedded, or None if none would pay."""
    widths = [width for width in _WIDTHS if width <= 0.8 * dim]
    if len(slots) < costs.FEWEST_PCA_ROWS or not widths:
        return None
    shuffled = slots[to_device(draws.sample(len(slots), _MOST_SEARCHED), slots.device)]
    training = rows(shuffled[-min(_TRAINING, len(slots) // 4) :])
    # Rows count alike whatever their length, so that outliers have no pull.
    axes = _principal(normalize(training, dim=1, out=training), widths[-1])
    del training
    trials = _trials(rows(shuffled[:_QUERIES]), rows, shuffled, len(slots), axes, widths)
    best = _cheapest(trials, len(slots), dim)
    give_back_free_memory()
    if best is None:
        return None
    # One step serves all of a row's codes, so the variance is spread evenly over the head.
    turn = torch.linalg.qr(to_device(draws.normal(best.width - 1, best.width - 1), axes.device)).Q
    basis = pad(axes[:, : best.width - 1] @ turn * _SHRINK, (0, 1))
    return PCA(basis=in_panels(basis), cosine=best.cosine, noise=best.noise)
