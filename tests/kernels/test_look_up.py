"""look_up, in every version, against plain loops."""

import bisect

import pytest
import torch

import fjlt_kernels as kernels


@pytest.mark.parametrize(("bands", "rows", "slot_bits"), [(1, 1, 23), (5, 300, 23), (64, 77, 27)])
def test_look_up(version, bands, rows, slot_bits):
    sketches = torch.randint(256, (rows, 8), dtype=torch.uint8) & 0xC1
    picks, places = torch.randint(8, (bands, 5)), torch.randint(rows, (bands,))
    asked = sketches[torch.randint(rows, (6,))] ^ (torch.rand(6, 8) < 0.2)
    prefixes, width = [0, 1, 2, 9, 17, 36], 3 * bands + 40
    quotas = [width, 2 * bands, 10**6, width, 0, width]

    def key(sketch, band):
        return (
            int.from_bytes(bytes(sketch[picks[band]].tolist()), "big")
            << 23
            >> slot_bits
            << slot_bits
        )

    entries = [
        sorted(key(sketch, band) | slot for slot, sketch in enumerate(sketches))
        for band in range(bands)
    ]
    table = kernels.BandTable(version.put(picks), version.put(entries), slot_bits)
    found = kernels.look_up(
        version.put(asked), table, *map(version.put, (prefixes, quotas, places)), width
    )
    for q, sketch in enumerate(asked):
        shared = [
            [e for e in own if (e ^ key(sketch, b)) >> 63 - prefixes[q] == 0]
            for b, own in enumerate(entries)
        ]
        assert found.sharing[q] == sum(map(len, shared))
        quota = min(quotas[q], width)
        for band, own in enumerate(shared if found.sharing[q] > quota else ()):
            size = min(len(own), quota // bands)
            middle = bisect.bisect_left(own, key(sketch, band) | int(places[band]))
            shared[band] = own[min(max(0, middle - size // 2), len(own) - size) :][:size]
        slots = [entry % 2**slot_bits for own in shared for entry in own]
        assert found.slots[q].tolist() == slots + [-1] * (width - len(slots))
        assert found.taken[q] == len(slots)
