"""Device code for fjlt-torch. This package is internal: programs should import `fjlt_torch`.

`run` is the one entry. Each kernel has the same name and signature on the three backends, and is
defined by its plain PyTorch version in `_reference`.
"""

from fjlt_kernels._dispatch import KERNELS, backend, run, use_backend

__all__ = ["KERNELS", "backend", "run", "use_backend"]
