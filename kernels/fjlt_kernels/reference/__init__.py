"""Every kernel in plain PyTorch: the backend for other devices, and the oracle of the tests."""

from fjlt_kernels.reference.assign import assign
from fjlt_kernels.reference.balls import range_search
from fjlt_kernels.reference.decode import decode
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

__all__ = [
    "assign",
    "brute_force",
    "decode",
    "hadamard",
    "look_up",
    "precondition",
    "probe_units",
    "project",
    "quantise",
    "range_search",
    "rerank",
    "rescore",
    "rotate",
    "scatter",
    "search",
    "shortlist",
]
