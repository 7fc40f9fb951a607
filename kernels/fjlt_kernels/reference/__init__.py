"""Every kernel in plain PyTorch: the backend for other devices, and the oracle of the tests."""

from fjlt_kernels.reference.assign import assign
from fjlt_kernels.reference.balls import range_search
from fjlt_kernels.reference.decode import decode
from fjlt_kernels.reference.farthest import farthest_points
from fjlt_kernels.reference.hadamard import hadamard
from fjlt_kernels.reference.look_up import look_up
from fjlt_kernels.reference.precondition import precondition
from fjlt_kernels.reference.project import project
from fjlt_kernels.reference.quantise import quantise
from fjlt_kernels.reference.rerank import rerank
from fjlt_kernels.reference.rescore import brute_force, rescore
from fjlt_kernels.reference.rotate import rotate
from fjlt_kernels.reference.scatter import scatter
from fjlt_kernels.reference.search import probe_units, search, shortlist
from fjlt_kernels.reference.sets import set_distances, set_estimates
from fjlt_kernels.reference.tree import range_search_tree, search_tree, spatial_order

__all__ = [
    "assign",
    "brute_force",
    "decode",
    "farthest_points",
    "hadamard",
    "look_up",
    "precondition",
    "probe_units",
    "project",
    "quantise",
    "range_search",
    "range_search_tree",
    "rerank",
    "rescore",
    "rotate",
    "scatter",
    "search",
    "search_tree",
    "set_distances",
    "set_estimates",
    "shortlist",
    "spatial_order",
]
