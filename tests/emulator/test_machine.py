"""The emulator catches faulty kernels, and passes their corrected twins."""

import inspect

import pytest
import torch

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402

from tests.emulator import Fault, kernel  # noqa: E402

SIZE = tl.constexpr(128)  # one element for each thread of four warps


@pytest.fixture
def emulated(emulate):
    with emulate(measures=True) as gpu:
        yield gpu


def numbers(count=SIZE.value):
    return torch.arange(1, count + 1, dtype=torch.int32, device="cuda")


@triton.jit
def reverse_through_memory(x, scratch, out, BARRIER: tl.constexpr):
    at = tl.arange(0, SIZE)
    tl.store(scratch + at, tl.load(x + at))
    if BARRIER:
        tl.debug_barrier()
    tl.store(out + at, tl.load(scratch + SIZE - 1 - at))


def test_a_missing_barrier(emulated):
    x = numbers()
    out = torch.empty_like(x)
    reverse_through_memory[(1,)](x, torch.empty_like(x), out, True)
    assert torch.equal(out, x.flip(0))
    with pytest.raises(Fault, match=r"race within a program.*test_machine.py:\d+.*scratch"):
        reverse_through_memory[(1,)](x, torch.empty_like(x), out, False)


@triton.jit
def count_programs(counter, tickets, ATOMIC: tl.constexpr):
    if ATOMIC:
        ticket = tl.atomic_add(counter, 1)
    else:
        ticket = tl.load(counter)
        tl.debug_barrier()
        tl.store(counter, ticket + 1)
    tl.store(tickets + tl.program_id(0), ticket)


def test_a_race_between_programs(emulated):
    counter, tickets = torch.zeros(1, dtype=torch.int32, device="cuda"), numbers(50)
    count_programs[(50,)](counter, tickets, True)
    assert counter.item() == 50
    assert tickets.tolist() != sorted(tickets.tolist()) == list(range(50))
    with pytest.raises(Fault, match=r"race between programs.*counter"):
        count_programs[(50,)](counter, tickets, False)


@triton.jit
def copy(x, out, shift):
    at = tl.program_id(0) * SIZE + tl.arange(0, SIZE)
    tl.store(out + at, tl.load(x + at + shift))


def test_a_race_between_two_views_of_one_tensor(emulated):
    x = numbers(3 * SIZE.value)
    with pytest.raises(Fault, match="race between programs"):
        copy[(2,)](x, x[SIZE.value :], 0)


@pytest.mark.parametrize("shift", [-3, 3])
def test_a_read_out_of_bounds(emulated, shift):
    """The bounds are those of the view, though its storage goes on."""
    x = numbers(3 * SIZE.value)[SIZE.value : -SIZE.value]
    out = torch.empty_like(x)
    copy[(1,)](x, out, 0)
    assert torch.equal(out, x)
    with pytest.raises(Fault, match=r"out of bounds, by ld.global.*argument x"):
        copy[(1,)](x, out, shift)


def test_instructions_are_counted_by_line(emulated):
    x = numbers(5 * SIZE.value)
    (run,) = emulated.traced(lambda: copy[(5,)](x, torch.empty_like(x), 0)).runs
    lines, first = inspect.getsourcelines(copy.fn)
    store = f"test_machine.py:{first + len(lines) - 1}"
    code = zip(run.kernel.module.code, run.executions, strict=True)
    assert [(each.line, n) for each, n in code if "st.global" in each.opcode] == [(store, 4 * 5)]
    assert run.by_line()[store] > run.count("global") == 2 * 4 * 5
    assert run.by_line().total() == run.instructions.sum()
    assert run.bytes_touched == 2 * x.nbytes == 32 * run.transactions_of("global")
    assert (run.cycles > kernel.LATENCY["global"]).all()


def run_ptx(body, warps=2):
    """Runs PTX in which %r0 is the thread, %r1 is four times that, and %rd0 points at its word of
    the result. The last value of %r2 is stored there."""
    text = f""".entry test(.param .u64 test_param_0) {{
        .reg .b32 %r<9>; .reg .b64 %rd<2>; .reg .pred %p<2>;
        mov.u32 %r0, %tid.x; shl.b32 %r1, %r0, 2; mov.u32 %r2, 0;
        ld.param.u64 %rd0, [test_param_0]; mad.wide.u32 %rd0, %r0, 4, %rd0;
        {body}
        st.global.b32 [%rd0], %r2; ret;
    }}"""
    out = torch.zeros(32 * warps, dtype=torch.int32)
    loaded = kernel.Kernel(text, warps, shared_bytes=4096)
    return out, loaded.launch(1, [("out", "*i32", out)], measures=True)


EXCHANGE = "st.shared.b32 [%r1], %r0; {} xor.b32 %r3, %r1, 128; ld.shared.b32 %r2, [%r3];"
SKIP = "setp.lt.u32 %p0, %r0, {}; @%p0 bra $after;\n{}\n$after:\n"


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (EXCHANGE.format(""), "race within a program"),
        (SKIP.format(32, "bar.sync 0;"), "divergent barrier"),
        (SKIP.format(5, "bar.sync 0;") + "bar.sync 0;", "divergent barrier"),
        ("ld.shared.b32 %r2, [%r1+4000];", "bounds of shared memory"),
        ("ld.shared.v2.b32 {%r2, %r3}, [%r1];", "misaligned"),
        ("ld.global.b16 %r2, [%rd0+1];", "misaligned"),
        ("\n$again:\nbra $again;", "endless loop"),
        ("tanh.approx.f32 %r2, %r0;", "unknown opcode: tanh"),
        ("add.sat.s32 %r2, %r0, 1;", "unknown opcode: add.sat"),
        ("st.local.b32 [%r1], %r0;", "unknown opcode: st.local"),
        (".shared .b8 mine[4];", "unknown directive"),
        ("mov.u32 %r2, %clock;", "unknown operand %clock"),
    ],
)
def test_faulty_ptx(body, words, monkeypatch):
    monkeypatch.setattr(kernel, "MOST_BRANCHES", 1000)
    with pytest.raises(Fault, match=words):
        run_ptx(body)


COPY = """st.global.b32 [%rd0], %r0; cp.async.ca.shared.global [%r1], [%rd0], 4;
    cp.async.commit_group; {} ld.shared.b32 %r2, [%r1];"""


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (EXCHANGE.format("bar.sync 0;"), lambda thread: thread ^ 32),
        ("ld.shared.b32 %r2, [%r1];", lambda _: -1),
        ("mov.b32 %r2, %r8;", lambda _: -1),
        (COPY.format(""), lambda _: -1),
        (COPY.format("cp.async.wait_group 0;"), lambda thread: thread),
        (
            SKIP.format(5, "mov.u32 %r2, 7;") + "shfl.sync.bfly.b32 %r2, %r2, 4, 31, -1;",
            lambda thread: 0 if thread ^ 4 < 5 else 7,
        ),
        ("bfe.s32 %r2, %r0, 1, 3;", lambda thread: ((thread >> 1 & 7) ^ 4) - 4),
        ("shr.s32 %r2, -256, %r0;", lambda thread: -256 >> thread),
        ("cvt.rzi.s32.f32 %r2, 0f7F800000;", lambda _: 2**31 - 1),
    ],
    ids=[
        "a barrier orders warps",
        "shared memory is poisoned",
        "registers are poisoned",
        "a copy has not landed before its wait",
        "a copy has landed after it",
        "lanes meet again after a branch",
        "a signed field is extended",
        "a shift saturates",
        "a conversion saturates",
    ],
)
def test_sound_ptx(body, expected):
    assert run_ptx(body)[0].tolist() == list(map(expected, range(64)))


@pytest.mark.parametrize(("stride", "passes"), [(0, 1), (4, 1), (8, 2), (128, 32)])
def test_bank_conflicts(stride, passes):
    _, run = run_ptx(f"mul.lo.u32 %r3, %r0, {stride}; ld.shared.b32 %r2, [%r3];", warps=1)
    assert run.transactions_of("shared") == passes


@triton.jit
def multiply(a, b, out):
    rows, depth, columns = tl.arange(0, 64), tl.arange(0, 128), tl.arange(0, 32)
    left = tl.load(a + rows[:, None] * 128 + depth[None, :])
    right = tl.load(b + depth[:, None] + columns[None, :] * 128)
    tl.store(out + rows[:, None] * 32 + columns[None, :], tl.dot(left, right, out_dtype=tl.int32))


@pytest.mark.parametrize(("capability", "opcode"), [(80, "mma.sync"), (90, "wgmma.mma_async")])
def test_tensor_cores(capability, opcode, emulate):
    a, b = (torch.randint(-128, 128, (rows, 128), dtype=torch.int8) for rows in (64, 32))
    with emulate(capability) as gpu:
        out = torch.empty(64, 32, dtype=torch.int32, device="cuda")
        multiply[(1,)](a.cuda(), b.cuda(), out)
        assert opcode in gpu.trace.runs[0].kernel.text
        assert torch.equal(out.cpu(), a.int() @ b.int().T)
