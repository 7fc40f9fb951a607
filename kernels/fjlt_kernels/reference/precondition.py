"""An index's change of coordinates."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from fjlt_kernels._layouts import FARTHEST, Preconditioner
from fjlt_kernels._tensors import full_precision, widest
from fjlt_kernels.reference.rotate import rotate


def centred(x: Tensor, preconditioner: Preconditioner) -> Tensor:
    if preconditioner.normalise:
        x = x.to(widest(x.device))
        lengths = torch.linalg.vector_norm(x, dim=1, keepdim=True)
        x = x * torch.where(lengths == 0, 0, 1 / lengths)
    x = pad(x.float(), (0, len(preconditioner.origin) - x.shape[1]))
    return (x * preconditioner.scale - preconditioner.origin).clamp_(-FARTHEST, FARTHEST)


def precondition(x: Tensor, preconditioner: Preconditioner) -> Tensor:
    x = centred(x, preconditioner)
    if preconditioner.basis is None:
        assert preconditioner.signs is not None
        return rotate(x, preconditioner.signs, False)[:, : preconditioner.width].contiguous()
    x = x.to(widest(x.device) if preconditioner.precise else x.dtype)
    with full_precision(x.device):
        out = x @ preconditioner.basis.transpose(0, 1).flatten(1).to(x.dtype)
    if preconditioner.tail:
        left = x.square().sum(1) - out.square().sum(1)
        out[:, -1] = preconditioner.tail * left.clamp_(min=0).sqrt()
    return out.float()
