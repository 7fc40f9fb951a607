"""Arithmetic that gives the same result compiled and interpreted."""

import triton
import triton.language as tl


@triton.jit
def when(flag: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """`flag & mask` for a scalar flag, which the interpreter would turn into integers."""
    return (mask.to(tl.int32) & flag.to(tl.int32)) != 0


@triton.jit
def load_sums(pointers: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """Loads numbers in the type that they are summed in: float64 or float32."""
    values = tl.load(pointers, mask, other=0)
    if values.dtype != tl.float64:
        values = values.to(tl.float32)
    return values


@triton.jit
def store_rounded(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    """The interpreter truncates a cast to bfloat16, so that one is rounded to even by hand."""
    if pointers.dtype.element_ty == tl.bfloat16:
        bits = values.to(tl.uint32, bitcast=True)
        top = tl.where(values == values, (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16, 0x7FC0)
        tl.store(pointers, top.to(tl.uint16).to(tl.bfloat16, bitcast=True), mask)
    else:
        tl.store(pointers, values.to(pointers.dtype.element_ty), mask)


@triton.jit
def count_bits(words: tl.tensor) -> tl.tensor:
    """The compiler turns this into one `popc`; the interpreter cannot call that by name."""
    v = words.to(tl.uint32)
    v = v - ((v >> 1) & 0x55555555)
    v = (v & 0x33333333) + ((v >> 2) & 0x33333333)
    return ((((v + (v >> 4)) & 0x0F0F0F0F) * 0x01010101) >> 24).to(tl.int32)


@triton.jit
def nearest_whole(values: tl.tensor) -> tl.tensor:
    return tl.floor(values + 0.5)


@triton.jit
def sortable(bits: tl.tensor) -> tl.tensor:
    """Makes the bits of floats sort as the floats do. It is its own inverse."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


@triton.jit
def byte_dot(a: tl.tensor, b: tl.tensor, sums: tl.tensor) -> tl.tensor:
    """sums + a @ b for int8: on tensor cores, or in float32 for a card that has no such product."""
    if sums.dtype == tl.int32:
        sums = tl.dot(a, b, sums, out_dtype=tl.int32)
    else:
        sums = tl.dot(a.to(tl.float32), b.to(tl.float32), sums, input_precision="ieee")
    return sums


@triton.jit
def _dp4a(a: tl.tensor, b: tl.tensor, sums: tl.tensor) -> tl.tensor:
    arguments = [tl.broadcast_to(a, sums.shape), tl.broadcast_to(b, sums.shape), sums]
    return tl.inline_asm_elementwise(
        "dp4a.s32.s32 $0, $1, $2, $3;", "=r,r,r,r", arguments, tl.int32, True, 1
    )


@triton.jit
def word_dots(
    rows: tl.tensor, real: tl.tensor, STRIDE: tl.constexpr, columns: tl.tensor, width: tl.tensor
) -> tl.tensor:
    """The int8 product for sm_75, four bytes to an instruction, as float32.

    `rows` is a column of pointers, whose groups of four bytes lie STRIDE bytes apart, and `columns` is a
    row of pointers. Each has `width` bytes, which is a multiple of 16.
    """
    rows = rows.to(tl.pointer_type(tl.int32))
    columns = columns.to(tl.pointer_type(tl.int32))
    sums = tl.zeros((rows.shape[0], columns.shape[1]), tl.int32)
    for first in range(0, width // 4, 4):
        for i in tl.static_range(4):
            own = tl.load(rows + (first + i) * (STRIDE // 4), real, other=0)
            sums = _dp4a(own, tl.load(columns + first + i), sums)
    return sums.to(tl.float32)
