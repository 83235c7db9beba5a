import numpy as np
import pytest
import torch
from helpers import lively, tiny_model

from sepconv_lab.inference.ensemble import Ensemble, predict_members


@pytest.mark.parametrize("reduction", ["mean", "median"])
@pytest.mark.parametrize("transform", [lambda x: x.flip(2), lambda x: x.flip(3), lambda x: x.rot90(1, (2, 3))])
def test_the_ensemble_of_16_commutes_with_flips_and_turns(reduction, transform):
    model, (first, last) = lively(tiny_model(network=True)).requires_grad_(False), torch.rand(2, 2, 3, 9, 14)
    moved = Ensemble(16, reduction).predict(model, transform(last), transform(first))
    torch.testing.assert_close(moved, transform(Ensemble(16, reduction).predict(model, first, last)))
    assert (model(transform(first), transform(last)) - transform(model(first, last))).abs().max() > 1e-3


def test_smaller_ensembles_take_the_first_transforms():
    model, (first, last) = lively(tiny_model()).requires_grad_(False), torch.rand(2, 1, 3, 9, 14)
    members = list(predict_members(model, first, last, 8))
    torch.testing.assert_close(members[1], model(last, first))
    torch.testing.assert_close(members[2], model(first.flip(2), last.flip(2)).flip(2))
    torch.testing.assert_close(members[4], model(first.flip(3), last.flip(3)).flip(3))
    for size in (2, 4, 8):
        np.testing.assert_allclose(Ensemble(size, "median").combine(members), np.median(members[:size], 0), atol=1e-6)


def test_ensembles_are_batched_only_while_frames_are_small():
    batches = []
    for side in (16, 300):
        Ensemble(8).predict(lambda first, last: batches.append(len(first)) or first, *torch.rand(2, 1, 3, side, side))
    assert batches == [8] + [1] * 8
