"""A module whose buffers are one random draw, which must stay whole.

Tools treat buffers as weights: they average them, cast them, or leave them uninitialised. So the
module computes with a copy of its own, and looks at the buffers again whenever they have changed. If
they hold another seed's draw, as after a broadcast or a load, it takes that. Anything else is damage,
and it puts its own draw back.
"""

from __future__ import annotations

import abc
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

import fjlt_kernels as kernels
from fjlt_kernels import torch_compat
from fjlt_torch import _checks
from fjlt_torch._memory import reports_out_of_memory
from fjlt_torch._random import Draws, resolve_seed

Drawn = dict[str, Tensor]
Layout = dict[str, tuple[tuple[int, ...], torch.dtype]]
_F = TypeVar("_F", bound="FrozenDraw")

_instances: weakref.WeakSet[FrozenDraw] = weakref.WeakSet()
_by_address: weakref.WeakValueDictionary[int, FrozenDraw] = weakref.WeakValueDictionary()


def _is_real(tensor: Any) -> bool:
    plain = type(tensor) in (Tensor, nn.Parameter) and not torch_compat.is_wrapped(tensor)
    return plain and not torch_compat.is_functional(tensor)


def _agree(buffers: Drawn, drawn: Drawn, tolerance: float) -> bool:
    """Whether the whole numbers are the same, and the others within this share."""

    def agrees(a: Tensor, b: Tensor) -> bool:
        a = a.detach().cpu()
        b = b.cpu()
        if a.shape != b.shape or not b.is_floating_point():
            return a.shape == b.shape and bool((a == b).all())
        return not b.numel() or torch.allclose(
            a.float(), b, tolerance, tolerance * float(b.abs().max()) / 64
        )

    return all(agrees(buffers[name], drawn[name]) for name in drawn)


class FrozenDraw(nn.Module, abc.ABC):
    _seed: Tensor
    _layout: Layout
    _own_seed: int
    _own: Drawn  # empty on the meta device
    # Each buffer and its version, when it was last known to be whole.
    _seen: tuple[tuple[str, Tensor, int | None], ...]

    @abc.abstractmethod
    def _draw(self, draws: Draws) -> Drawn:
        """The buffers' values."""

    @reports_out_of_memory
    def _register(self, layout: Layout, seed: int | None, device: _checks.Device) -> None:
        self._layout = {**layout, "_seed": ((), torch.int64)}
        self._own_seed = resolve_seed(seed)
        self._own = {}
        self._seen = ()
        _instances.add(self)
        with torch.inference_mode(False):  # So that a later backward pass may use them.
            for name, (shape, dtype) in self._layout.items():
                self.register_buffer(name, torch.empty(shape, dtype=dtype, device=device))
        self.reset_parameters()

    @property
    def seed(self) -> int:
        """The seed of the map. Setting it draws that seed's map."""
        if not torch.compiler.is_compiling():
            self._settle()
        return self._own_seed

    @seed.setter
    def seed(self, seed: int) -> None:
        self._take(_checks.integer("seed", seed, 0))

    def reset_parameters(self) -> None:
        """Draws the map from `seed`."""
        if self._own:
            self._settle()
        self._take(self._own_seed)

    def _buffer_values(self) -> Drawn:
        return {name: self._buffers[name] for name in self._layout}  # type: ignore[misc]

    def _draw_of(self, seed: int) -> Drawn:
        drawn = self._draw(Draws(seed)) | {"_seed": torch.tensor(seed, device="cpu")}
        return {
            name: drawn[name].to(dtype).expand(shape)
            for name, (shape, dtype) in self._layout.items()
        }

    @reports_out_of_memory
    def _take(self, seed: int, drawn: Drawn | None = None) -> None:
        """Makes this draw, by default the seed's, the module's own and its buffers'."""
        buffers = self._buffer_values()
        copies = {}
        if not any(tensor.is_meta for tensor in buffers.values()):
            with torch.inference_mode(False), torch.no_grad():
                device = buffers["_seed"].device
                for name, tensor in (drawn or self._draw_of(seed)).items():
                    shape, dtype = self._layout[name]
                    copies[name] = torch.empty(shape, dtype=dtype, device=device).copy_(tensor)
                    buffer = buffers[name]
                    fits = (buffer.shape, buffer.dtype, buffer.device) == (shape, dtype, device)
                    if not fits or buffer.is_inference() or not buffer.is_contiguous():
                        self._buffers[name] = copies[name].clone()
                    elif not torch.equal(buffer, copies[name]):
                        buffer.copy_(copies[name])
        self._own_seed = seed
        self._own = copies
        self._note_buffers()

    def _note_buffers(self) -> None:
        buffers = self._buffer_values().items()
        self._seen = tuple(
            (name, tensor, torch_compat.version_of(tensor)) for name, tensor in buffers
        )

    def _whole_draw(self) -> tuple[int, Drawn] | None:
        """The seed and the draw that the buffers hold, if they hold one, perhaps rounded."""
        buffers = self._buffer_values()
        seed = int(buffers["_seed"]) if buffers["_seed"].dtype == torch.int64 else -1
        if seed < 0:
            return None
        drawn = self._own if seed == self._own_seed and self._own else self._draw_of(seed)
        if drawn is not self._own and _agree(buffers, drawn, 1e-5):
            return seed, buffers
        return (seed, drawn) if _agree(buffers, drawn, 2**-7) else None

    def _settle(self) -> None:
        buffers = self._buffer_values()
        if not all(_is_real(tensor) and not tensor.is_meta for tensor in buffers.values()):
            return
        with torch_compat.without_modes(), torch_compat.without_transforms():
            copies = self._own
            alike = bool(copies) and all(
                (t.dtype, t.device, t.shape, t.is_inference())
                == (copies[n].dtype, copies[n].device, copies[n].shape, False)
                for n, t in buffers.items()
            )
            if alike and torch.stack([(t == copies[n]).all() for n, t in buffers.items()]).all():
                return self._note_buffers()
            self._take(*(self._whole_draw() or (self._own_seed, copies)))

    def _has_changed(self) -> bool:
        buffers = self._buffers
        for name, tensor, version in self._seen:
            if (
                buffers[name] is not tensor
                or version is None
                or torch_compat.version_of(tensor) != version
            ):
                return True
        return False

    def _drawn(self) -> Drawn:
        """The tensors to compute with."""
        if torch.compiler.is_dynamo_compiling() and not torch_compat.is_exporting():
            buffers = self._buffer_values()
            return dict(
                zip(buffers, torch.ops.fjlt_torch.whole_draw(list(buffers.values())), strict=True)
            )
        if torch_compat.is_exporting():
            self._settle_for_export()
        if torch.compiler.is_compiling():
            return self._buffer_values()
        if self._has_changed():
            self._settle()
            if self._has_changed():  # `torch.func` has put other tensors in the buffers' place.
                return self._buffer_values()
        return (
            self._own_draw() if self._own and not torch.jit.is_tracing() else self._buffer_values()
        )

    def _own_draw(self) -> Drawn:
        """Moving or loading the module replaces these tensors, which a CUDA graph may still read."""
        copies = self._own
        if copies["_seed"].is_cuda and torch.cuda.is_current_stream_capturing():
            kernels.keep_for_graphs(self, self._own_seed, tuple(copies.values()))
        return copies

    def named_modules(self, *arguments: Any, **named: Any) -> Iterator[tuple[str, nn.Module]]:
        """An exporter lists the modules before it puts fakes in the buffers' place."""
        if not torch.compiler.is_dynamo_compiling():
            buffers = self._buffer_values()
            if all(map(_is_real, buffers.values())):
                vars(self)["_listed"] = {name: weakref.ref(t) for name, t in buffers.items()}
        return super().named_modules(*arguments, **named)

    @torch_compat.constant_for_compilers
    def _settle_for_export(self) -> None:
        """Mends in place the real buffers, which the exported program will hold."""
        stand_ins = self._buffer_values()
        real = {name: ref() for name, ref in vars(self).get("_listed", {}).items()}
        if all(map(_is_real, stand_ins.values())) or not all(map(_is_real, real.values())):
            real = {}
        attributes = dict(vars(self))  # An exporter forbids changing these.
        self._buffers.update(real)
        try:
            before = self._buffer_values()
            with torch_compat.without_torch_function():
                self._settle()
            if any(self._buffers[name] is not tensor for name, tensor in before.items()):
                self._buffers.update(before)
                raise RuntimeError(
                    f"the buffers of this {type(self).__name__} were cast; call its reset_parameters() "
                    "before exporting it"
                )
        finally:
            self._buffers.update(stand_ins)
            vars(self).update(attributes)

    def _apply(self: _F, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _F:
        def keep_dtype(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            if changed.dtype == tensor.dtype or all(
                tensor is not buffer for buffer in self._buffer_values().values()
            ):
                return changed
            return tensor.to(changed.device)

        self._settle()
        super()._apply(keep_dtype, recurse)
        self._take(self._own_seed, self._own)
        return self

    def _save_to_state_dict(self, *arguments: Any, **named: Any) -> None:
        self._settle()
        super()._save_to_state_dict(*arguments, **named)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A checkpoint in the right dtypes is taken as it is, so that it depends on no generator."""
        errors = rest[-1]
        loaded = {
            name: state[prefix + name]
            for name in self._layout
            if isinstance(state.get(prefix + name), Tensor)
        }
        for name, tensor in loaded.items():
            if tensor.shape != self._layout[name][0]:
                # Load none of it: half of one draw and half of another is neither.
                errors.append(
                    f"size mismatch for {prefix}{name}: the checkpoint has {tuple(tensor.shape)}, "
                    f"but {self!r} has {self._layout[name][0]}"
                )
                return
        self._settle()
        super()._load_from_state_dict(state, prefix, *rest)
        if not loaded or any(tensor.is_meta for tensor in self._buffer_values().values()):
            return
        if {name: tensor.dtype for name, tensor in loaded.items()} == {
            n: d for n, (_, d) in self._layout.items()
        }:
            return self._take(int(self._seed), self._buffer_values())
        found = self._whole_draw()
        unseeded = {name: tensor for name, tensor in self._own.items() if name != "_seed"}
        if found is None and not (unseeded and _agree(self._buffer_values(), unseeded, 2**-7)):
            errors.append(
                f"the checkpoint's {prefix}* are not one whole map: some are missing, or were averaged or "
                "cast; copy these keys from a checkpoint as it was saved"
            )
        self._take(*(found or (self._own_seed, self._own)))

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        state = {
            name: value
            for name, value in super().__getstate__().items()
            if name not in ("_own", "_seen", "_listed")
        }
        state["seed"] = state.pop("_own_seed")
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        seed = state.pop("seed")
        super().__setstate__(state)
        if "_layout" not in state:
            self._layout = {
                name: (tuple(t.shape), t.dtype)
                for name, t in self._buffers.items()
                if name in _RELEASED and t is not None
            }
            seed = seed if self._seed.is_meta else int(self._seed)
        _instances.add(self)
        self._take(seed, self._buffer_values())

    def __prepare_scriptable__(self) -> Any:
        raise RuntimeError(
            f"torch.jit.script cannot compile a {type(self).__name__}; use torch.compile, torch.export or "
            "torch.jit.trace"
        )


_RELEASED = ("_signs", "_columns", "_values", "_partners", "_cosines", "_sines", "_matrix", "_seed")


def _whole(buffers: list[Tensor]) -> list[Tensor]:
    """What a compiled graph computes with. The last buffer is the seed, whose address names the module."""

    def owns(module: FrozenDraw | None) -> bool:
        return module is not None and _is_real(module._seed) and module._seed.data_ptr() == address

    address = buffers[-1].data_ptr()
    module = _by_address.get(address)
    if not owns(module):
        module = next(filter(owns, list(_instances)), None)
    if module is not None:
        _by_address[address] = module
        if module._has_changed():
            module._settle()
        if module._own:
            copies = module._own_draw()
            return [kernels.copy_with_plans(copies[name]) for name in module._layout]
    return _as_drawn(buffers)


def _as_drawn(buffers: list[Tensor]) -> list[Tensor]:
    return [t.to(torch.float32 if t.is_floating_point() else t.dtype, copy=True) for t in buffers]


_library = torch.library.Library("fjlt_torch", "FRAGMENT")
# A replay would skip the look at the buffers, and so keep an old map.
_library.define("whole_draw(Tensor[] buffers) -> Tensor[]", tags=torch.Tag.cudagraph_unsafe)
_library.impl("whole_draw", _whole, "CompositeExplicitAutograd")
torch.library.register_fake("fjlt_torch::whole_draw", _as_drawn, lib=_library)
torch.library.register_vmap(
    "fjlt_torch::whole_draw", lambda _, dims, buffers: (_as_drawn(buffers), dims[0]), lib=_library
)
