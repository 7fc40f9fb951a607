"""The projector inside TRAK itself, beside TRAK's own."""

import numpy as np
import pytest
import torch
from torch import nn
from trak import TRAKer
from trak.projectors import BasicProjector

from fjlt_torch.trak import Projector
from support import digits

WEIGHTS = 64 * 80 + 80 + 80 * 10 + 10


def scores(model, batch, projector, folder):
    options = {"device": "cpu", "use_half_precision": False, "projector": projector}
    traker = TRAKer(model, "image_classification", 1500, save_dir=folder, **options)
    traker.load_checkpoint(model.state_dict(), model_id=0)
    traker.featurize(batch=[part[:1500] for part in batch], num_samples=1500)
    traker.finalize_features()
    traker.start_scoring_checkpoint("test", model.state_dict(), model_id=0, num_targets=50)
    traker.score(batch=[part[-50:] for part in batch], num_samples=50)
    return np.array(traker.finalize_scores("test")).ravel()


def test_its_scores_are_as_near_to_traks_as_another_seeds_are(tmp_path):
    from sklearn.datasets import load_digits

    batch = digits() / 16, torch.from_numpy(load_digits().target)
    model = nn.Sequential(nn.Linear(64, 80), nn.ReLU(), nn.Linear(80, 10))
    optimiser = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(20):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(batch[0]), batch[1]).backward()
        optimiser.step()
    projectors = [BasicProjector(WEIGHTS, 256, seed, "rademacher", "cpu") for seed in (0, 1)]
    first, second, ours = (
        scores(model, batch, projector, tmp_path / str(nth))
        for nth, projector in enumerate([*projectors, Projector(WEIGHTS, 256)])
    )
    assert np.corrcoef(first, ours)[0, 1] >= np.corrcoef(first, second)[0, 1] - 0.03 > 0.3
    assert ours.std() == pytest.approx(first.std(), rel=0.1)


def test_each_checkpoint_has_one_map_of_its_own(place):
    projector, gradients = Projector(500, 64), place.put(torch.randn(20, 500))
    first, other = (projector.project(gradients, number) for number in (0, 1))
    projector.free_memory()
    assert torch.equal(projector.project({"a": gradients}, 0), first) and not torch.equal(
        first, other
    )
    assert float(first.norm() / gradients.norm()) == pytest.approx(8, rel=0.1)
