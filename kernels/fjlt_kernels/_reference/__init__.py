"""Every kernel in plain PyTorch: the backend for other devices, and the oracle of the tests."""

from functools import partial

from fjlt_kernels import _staged
from fjlt_kernels._reference import distances, scans
from fjlt_kernels._reference.scans import quantise
from fjlt_kernels._reference.transforms import hadamard, head_and_tail, project

rotate = partial(_staged.rotate, hadamard)
reduce = partial(_staged.reduce, head_and_tail)
assign = partial(_staged.assign, distances.route)
probe = partial(_staged.probe, distances.route, scans.scan)
rescore = partial(_staged.rescore, distances.measure)
code_probe = partial(_staged.code_probe, scans.scan_codes)

__all__ = [
    "assign",
    "code_probe",
    "hadamard",
    "probe",
    "project",
    "quantise",
    "reduce",
    "rescore",
    "rotate",
]
