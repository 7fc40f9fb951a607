"""Runs the library's GPU path on a machine that has no GPU. See docs/contributing/emulator.md.

with emulate(80) as gpu:
    x = torch.randn(8, 1024, device="cuda")
    trace = gpu.traced(lambda: ft.hadamard(x))
"""

from .gpu import emulate
from .kernel import Fault

__all__ = ["Fault", "emulate"]
