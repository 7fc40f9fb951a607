"""One object of every public class, and a way to ask each for an answer.

Run as a script with a start method, it sends them all to a `DataLoader`'s worker, and through a queue.
"""

import sys
import tempfile

import numpy as np
import torch

import fjlt_torch as ft
from fjlt_torch import intrinsic
from fjlt_torch.sklearn import FJLTProjection, KNeighborsTransformer

ROWS = torch.randn(4200, 16, generator=torch.Generator().manual_seed(0))
QUERIES = ROWS[:5] + 0.1


def _filled(index, rows):
    index.add(rows)
    return index


def _lived_in(**options):
    """With lists, removed rows, new rows, and whatever searches leave behind."""
    index = _filled(ft.Index(16, seed=0, **options), ROWS[:4100]).build()
    index.remove([3])
    index.add(ROWS[4100:])
    index.search(QUERIES, 1, allow=range(900))
    return index


def _with_strings():
    index = ft.Index(16, seed=0)
    index.add(ROWS[:3], ["a", "b", "c"], attributes={"word": "x"})
    return index


def _mapped():
    with tempfile.TemporaryDirectory() as folder:
        _filled(ft.Index(16, seed=0), ROWS[:50]).save(f"{folder}/index")
        return ft.load(f"{folder}/index", mmap=True)


MAKERS = {
    "FJLT": lambda: ft.FJLT(16, 8, seed=0),
    "SRHT": lambda: ft.SRHT(16, 8, seed=0),
    "KacProjection": lambda: ft.KacProjection(16, 8, seed=0),
    "DenseProjection": lambda: ft.DenseProjection(16, 8, seed=0),
    "SparseProjection": lambda: ft.SparseProjection(16, 8, seed=0),
    "Rotation": lambda: ft.Rotation(16, seed=0),
    "Index": lambda: _filled(ft.Index(16, seed=0), ROWS[:10]),
    "Index, empty": lambda: ft.Index(16, seed=0),
    "Index, lived in": _lived_in,
    "Index, compact": lambda: _lived_in(bits=4),
    "Index, with strings": _with_strings,
    "Index, mapped": _mapped,
    "PoissonIndex": lambda: _filled(ft.PoissonIndex(16, 1.0, seed=0), ROWS[:50]),
    "CubeIndex": lambda: _filled(ft.CubeIndex(16, 1.0, seed=0), ROWS[:50]),
    "TraceIndex": lambda: _filled(ft.TraceIndex(16, 1.0, seed=0), ROWS[:50] > 0),
    "EmbeddedIndex": lambda: _filled(intrinsic.EmbeddedIndex(16, 1.0, seed=0), ROWS[:50]),
    "SetIndex": lambda: _filled(intrinsic.SetIndex(16, seed=0), ROWS[:50].split(5)),
    "FJLTProjection": lambda: FJLTProjection(8, random_state=0).fit(ROWS[:50].numpy()),
    "KNeighborsTransformer": lambda: KNeighborsTransformer(random_state=0).fit(ROWS[:50].numpy()),
}


def answer(made):
    if hasattr(made, "transform"):
        result = made.transform(QUERIES.numpy())
        return np.asarray(result.todense() if hasattr(result, "todense") else result).tolist()
    if hasattr(made, "search"):
        queries = QUERIES > 0 if isinstance(made, ft.TraceIndex) else QUERIES
        return [part.tolist() for part in made.search(queries, 2)]
    return made(QUERIES).tolist()


class Answers(torch.utils.data.Dataset):
    def __init__(self, objects):
        self.objects = objects

    def __len__(self):
        return len(self.objects)

    def __getitem__(self, i):
        made = self.objects[i]
        before = answer(made)
        if isinstance(made, ft.Index):  # A worker's change must not reach its parent.
            made.upsert(QUERIES, list("abcde") if "a" in made else range(5))
        return before, made


def main(method):
    objects = [make() for make in MAKERS.values()]
    expected = list(map(answer, objects))
    loader = torch.utils.data.DataLoader(
        Answers(objects), None, num_workers=1, multiprocessing_context=method, collate_fn=tuple
    )
    for name, made, wanted, (found, twin) in zip(MAKERS, objects, expected, loader, strict=True):
        assert found == answer(made) == wanted, name
        assert (answer(twin) == wanted) != isinstance(made, ft.Index), name
    print("all agree")


if __name__ == "__main__":
    main(sys.argv[1])
