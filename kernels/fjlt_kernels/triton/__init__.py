"""The Triton backend. docs/contributing/gpu-kernels.md gives what each call costs."""

import functools

from fjlt_kernels import reference
from fjlt_kernels.triton.assign import assign
from fjlt_kernels.triton.brute_force import brute_force
from fjlt_kernels.triton.decode import decode
from fjlt_kernels.triton.farthest import farthest_points
from fjlt_kernels.triton.hadamard import hadamard
from fjlt_kernels.triton.launch import INTERPRETED, capability_of, load_driver
from fjlt_kernels.triton.look_up import look_up
from fjlt_kernels.triton.precondition import precondition
from fjlt_kernels.triton.project import project
from fjlt_kernels.triton.quantise import quantise
from fjlt_kernels.triton.replay import recorded
from fjlt_kernels.triton.rescore import rescore
from fjlt_kernels.triton.rotate import rotate
from fjlt_kernels.triton.scatter import scatter
from fjlt_kernels.triton.search import probe_units, range_search, search, shortlist
from fjlt_kernels.triton.sets import set_distances, set_estimates
from fjlt_kernels.triton.tree import range_search_tree, search_tree

spatial_order = reference.spatial_order  # It is a few of torch's sorts.
# Its time goes to bringing the rows from the host.
rerank = functools.partial(reference.rerank, rotate=rotate, decode=decode)

__all__ = [
    "INTERPRETED",
    "assign",
    "brute_force",
    "capability_of",
    "decode",
    "farthest_points",
    "hadamard",
    "load_driver",
    "look_up",
    "precondition",
    "probe_units",
    "project",
    "quantise",
    "range_search",
    "range_search_tree",
    "recorded",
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
