"""The Triton backend. docs/gpu.md gives each kernel's traffic and resources."""

from functools import partial

from fjlt_kernels import _staged
from fjlt_kernels._triton import code_scan, distances, table_scan
from fjlt_kernels._triton.hadamard import hadamard
from fjlt_kernels._triton.launch import INTERPRETED
from fjlt_kernels._triton.project import project
from fjlt_kernels._triton.quantise import quantise
from fjlt_kernels._triton.reduce import head_and_tail

rotate = partial(_staged.rotate, hadamard)
reduce = partial(_staged.reduce, head_and_tail)
assign = partial(_staged.assign, distances.route)
probe = partial(_staged.probe, distances.route, table_scan.scan)
rescore = partial(_staged.rescore, distances.measure)
code_probe = partial(_staged.code_probe, code_scan.scan_codes)

__all__ = [
    "INTERPRETED",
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
