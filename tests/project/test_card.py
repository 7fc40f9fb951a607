"""The command that tests and times everything on a GPU."""

import io
import json

import pytest

from benchmarks import card, tensor_cores
from support import python


def test_the_quick_run_on_the_cpu(tmp_path):
    path = tmp_path / "report.md"
    done = python("-m", "benchmarks.card", "--device", "cpu", "--quick", "--report", path)
    report = path.read_text("utf-8")
    assert report == done.stdout
    assert all(f"| {part} | passed" in report for part in card.DEFAULT)
    for text in (
        "after loading",
        "1,000 queries, recall 0.99",
        "512, backward",
        "| a build | calls",
    ):
        assert text in report


@pytest.mark.parametrize(
    ("program", "ending"),
    [("1 / 0", "FAILED"), ("import time; time.sleep(600)", "RAN OUT OF TIME")],
)
def test_a_part_that_ends_badly_leaves_its_lines_in_the_report(program, ending):
    part = card.Part("part", ["-c", f"print('so far'); {program}"], 1)
    assert card.run(part, 3, report := io.StringIO()).startswith(ending)
    assert "so far" in report.getvalue()


def test_a_failure_does_not_stop_the_later_parts(tmp_path):
    options = "--device", "abacus", "--quick", "--report", tmp_path / "report.md"
    done = python("-m", "benchmarks.card", "check", "layers", *options, check=False)
    assert done.returncode == 1
    assert "| check | FAILED" in done.stdout and "| layers | FAILED" in done.stdout


def test_each_layer_and_each_search_at_a_recall_has_an_estimate():
    labels = [
        tensor_cores.search_label(f"{count:,} × {dim}", batch, 0.99)
        for count, dim in tensor_cores.SHAPES
        for batch in tensor_cores.BATCHES
    ]
    labels += [tensor_cores.layer_label(*shape, "backward") for shape in tensor_cores.LAYERS]
    assert set(labels) <= json.loads(tensor_cores.ESTIMATES.read_text("utf-8")).keys()
