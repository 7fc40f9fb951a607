"""The Fast Johnson-Lindenstrauss Transform and batched nearest-neighbour search for PyTorch."""

from fjlt_kernels import Ball, Neighbours, backend, use_backend
from fjlt_torch import distributed, geometric, intrinsic, linalg, proximity
from fjlt_torch._files.vectors import read_vectors
from fjlt_torch._format import migrate
from fjlt_torch._index.index import Index
from fjlt_torch._index.knn import knn
from fjlt_torch._index.search.batch import Explanation
from fjlt_torch._index.sets import SetIndex
from fjlt_torch._index.stats import Stats
from fjlt_torch._load import load
from fjlt_torch._ops import hadamard
from fjlt_torch._papers.cube import CubeIndex
from fjlt_torch._papers.poisson import PoissonIndex
from fjlt_torch._papers.trace import TraceIndex
from fjlt_torch._projections.dense import DenseProjection
from fjlt_torch._projections.distortion import distortion
from fjlt_torch._projections.kac import KacProjection
from fjlt_torch._projections.rotation import Rotation
from fjlt_torch._projections.sizing import jl_dim
from fjlt_torch._projections.sparse import SparseProjection
from fjlt_torch._projections.structured import FJLT, SRHT

__version__ = "0.3.0"
__all__ = [
    "FJLT",
    "SRHT",
    "Ball",
    "CubeIndex",
    "DenseProjection",
    "Explanation",
    "Index",
    "KacProjection",
    "Neighbours",
    "PoissonIndex",
    "Rotation",
    "SetIndex",
    "SparseProjection",
    "Stats",
    "TraceIndex",
    "backend",
    "distortion",
    "distributed",
    "geometric",
    "hadamard",
    "intrinsic",
    "jl_dim",
    "knn",
    "linalg",
    "load",
    "proximity",
    "read_vectors",
    "use_backend",
]

migrate.register_old_names()
