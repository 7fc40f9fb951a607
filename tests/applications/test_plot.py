import matplotlib
import pytest
import torch

import fjlt_torch as ft
from fjlt_torch import plot
from support import clustered

matplotlib.use("agg")


def test_distortion():
    layer, points = ft.FJLT(64, 16, seed=0), clustered(50, 64)
    outline, found = (
        plot.distortion(layer, points).patches[0].get_xy()[:, 0],
        ft.distortion(layer, points),
    )
    assert (outline.min(), outline.max()) == pytest.approx((found.min, found.max))


def test_recall_against_speed():
    index = ft.Index(16, seed=0)
    index.add(clustered(8000, 16))
    line = plot.recall_against_speed(index, clustered(300, 16, seed=1), recalls=(0.7, 0.95)).lines[
        0
    ]
    assert 0.7 <= line.get_xdata()[0] < line.get_xdata()[1] < 1


def test_steps():
    index = ft.PoissonIndex(8, 0.5, seed=0)
    index.add(torch.randn(200, 8))
    explained = index.explain(torch.randn(8))
    assert plot.steps(explained).lines[0].get_ydata().tolist() == explained.radius.tolist()
    with pytest.raises(ValueError, match="explain one query"):
        plot.steps(index.explain(torch.randn(2, 8)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("recalls", [(0.8, 0.9, 0.999), (1,)])
def test_recall_against_speed_where_every_recall_is_1(recalls):
    index = ft.Index(16, seed=0)
    index.add(clustered(100, 16))
    ax = plot.recall_against_speed(index, clustered(30, 16, seed=1), recalls=recalls)
    ax.figure.canvas.draw()
    assert all(
        ax.bbox.contains(*point) for point in ax.transData.transform(ax.lines[0].get_xydata())
    )
