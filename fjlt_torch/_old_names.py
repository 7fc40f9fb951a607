"""Pickles name the module of each class. These are the modules that released pickles name, and that
have moved."""

import sys
import types

from fjlt_kernels import Ball
from fjlt_torch._sharding.ranks import Ranks

MOVED: dict[str, dict[str, type]] = {
    "fjlt_torch._index.restricted": {"Ball": Ball},
    "fjlt_torch._collective": {"Ranks": Ranks},
}

for _name, _classes in MOVED.items():
    sys.modules[_name] = types.ModuleType(_name)
    vars(sys.modules[_name]).update(_classes)
