"""The sparse Johnson-Lindenstrauss map of a CSR matrix, against Python's own integers."""

import pytest
import torch

import fjlt_kernels as kernels


def by_definition(keys, outputs, column):
    first, *factors = keys.tolist()
    bits = (column * 0x9E3779B97F4A7C15 + first) % 2**64
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ bits >> shift) * factor % 2**64
    out = [0.0] * outputs
    for block, factor in enumerate(factors):
        low, high = (each * outputs // len(factors) for each in (block, block + 1))
        sign, fraction = divmod(bits * (factor | 1) % 2**64 >> 31, 2**32)
        out[low + (fraction * (high - low) >> 32)] = (1 - 2 * sign) / len(factors) ** 0.5
    return out


@pytest.mark.parametrize(("blocks", "outputs"), [(5, 37), (1, 1), (8, 8), (3, 700)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_scatter(version, dtype, blocks, outputs):
    lengths, keys = [0, 1, 600, 0, 3, 256, 2, 2, 0], torch.randint(2**63 - 1, (blocks + 1,))
    offsets = torch.tensor([0, *lengths]).cumsum(0)
    columns, values = torch.randint(2**40, (sum(lengths),)), torch.randn(sum(lengths), dtype=dtype)
    values[-4:] *= torch.tensor([1e-30, 1e-30, torch.nan, 1])
    values[601:604] *= 1e30
    found = kernels.scatter(*map(version.put, (values, offsets, columns, keys)), outputs).cpu()
    matrix = torch.tensor(
        [by_definition(keys, outputs, each) for each in columns.tolist()], dtype=torch.float64
    )
    for row, own, theirs in zip(
        found, values.double().split(lengths), matrix.split(lengths), strict=True
    ):
        if own.isnan().any():
            assert row.isnan().any()
        else:
            slack = 2 * torch.finfo(dtype).eps * float(own.abs().sum())
            torch.testing.assert_close(row, (own @ theirs).to(dtype), rtol=0, atol=slack)


def test_offsets_are_not_trusted(version):
    entries = torch.ones(4), torch.tensor([-9, 2**40, 2, 99]), torch.arange(4), torch.tensor([1, 2])
    assert kernels.scatter(*map(version.put, entries), 3).abs().max() <= 4
