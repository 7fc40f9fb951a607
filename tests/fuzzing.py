"""Damages the fixtures behind fresh checksums. Each must be refused with a `ValueError`, or be usable.

python tests/fuzzing.py [rounds] [seed]
"""

import gzip
import io
import json
import math
import random
import sys
from pathlib import Path

import torch

import fjlt_torch as ft
from fjlt_torch._format import files

ODD = [-1, 0, 1, 2, 15, 17, 2**31 - 1, 2**63 - 1, 2**70, 0.5, -0.0, 1e38, math.inf, math.nan]
ODD += [None, True, "l2", "ip", "Index", "TraceIndex", "int8", "nn", [], {}]


def _fixtures():
    for path in sorted(Path(__file__).parent.glob("fixtures/format*/*.safetensors*")):
        data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        yield files.read(io.BytesIO(data), torch.device("cpu")).tensors


def _damaged(tensors, draw):
    name = draw.choice([*tensors, "header", "header"])
    tensor = tensors[name].clone()
    if name == "header":
        facts = part = json.loads(tensor.numpy().tobytes())
        while isinstance(part[key := draw.choice(list(part))], dict) and part[key]:
            part = part[key]
        part[key] = draw.choice(ODD)
        tensor = torch.tensor(list(json.dumps(facts).encode()), dtype=torch.uint8)
    elif draw.random() < 0.2 or not tensor.numel():
        tensor = draw.choice([tensor[:0], tensor[1:], tensor[None], tensor.flatten(), tensor.int()])
    else:
        raw = tensor.view(-1).view(torch.uint8)
        first = draw.randrange(len(raw))
        raw[first : first + draw.choice([1, 4, 10**6])] = draw.choice(
            [0, 127, 255, draw.randrange(256)]
        )
    return tensors | {name: tensor.contiguous()}


def fuzz_loader(draw, rounds):
    """Returns how many of the files opened."""
    fixtures, opened = list(_fixtures()), 0
    for _ in range(rounds):
        files.write(file := io.BytesIO(), _damaged(draw.choice(fixtures), draw))
        file.seek(0)
        try:
            index = ft.load(file)
        except ValueError:
            continue
        opened += 1
        if type(index) is ft.Index:
            queries = index.get(index.ids[:9])
            for promise in ({"eps": 0}, {"recall": 0.9}):
                ids = index.search(queries, 3, **promise).ids
                assert torch.isin(ids[ids >= 0], index.ids).all()
    return opened


if __name__ == "__main__":
    given = [*map(int, sys.argv[1:]), 0]
    print(
        fuzz_loader(random.Random(given[1] if len(given) > 1 else 0), given[0] or 20_000), "opened"
    )
