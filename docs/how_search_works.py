"""Draws how-search-works.png. Run it from this folder."""

import matplotlib.pyplot as plt
import torch

import fjlt_torch as ft

LISTS, PROBED, CANDIDATES, K = 24, 4, 14, 6

torch.manual_seed(3)
rows = 1.4 * torch.randn(9, 2).repeat(130, 1) + 0.65 * torch.randn(1170, 2)
centres, labels = ft.proximity.kmeans(rows, LISTS, seed=0)
query = centres[ft.knn(rows.mean(0)[None], centres, 3).ids[0]].mean(0)[None]
probed = ft.knn(query, centres, PROBED).ids[0]
scanned = torch.isin(labels, probed)
distances, nearest = (part[0] for part in ft.knn(query, rows, CANDIDATES, exclude=~scanned))

figure, (whole, near, close) = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
colours = plt.get_cmap("tab20")(labels % 20)
whole.scatter(*rows.T, c=colours, s=7)
whole.scatter(*centres.T, c="black", marker="+", s=45, label="centre of a list")
whole.set_title("1. The rows are divided into lists")

near.scatter(*rows[~scanned].T, c="0.87", s=7)
near.scatter(*rows[scanned].T, c=colours[scanned], s=7)
near.scatter(*centres[probed].T, c="black", marker="+", s=45)
near.set_title("2. A query scans the nearest lists")

close.scatter(*rows[scanned].T, c=colours[scanned], s=25)
ring = {"s": 130, "facecolors": "none", "edgecolors": "black"}
close.scatter(*rows[nearest[K:]].T, linestyle=":", label="re-ranked", **ring)
close.scatter(*rows[nearest[:K]].T, linewidth=1.8, label="returned", **ring)
reach, (x, y) = 2 * float(distances[-1]), query[0].tolist()
close.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach))
close.set_title("3. The best candidates are re-ranked")

for ax in (near, close):
    ax.scatter(*query.T, c="black", marker="*", s=260, edgecolors="white", label="query")
for ax in (whole, near, close):
    ax.set(xticks=[], yticks=[], box_aspect=1)
    ax.legend(loc="lower left")
figure.savefig("how-search-works.png", dpi=90)
