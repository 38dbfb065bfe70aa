"""Wrong sizes and networks in training mode are named as such."""

import copy

import pytest
import torch
from helpers import close
from torch import nn

import cgfilter as cg


def run(model, observed=1, hidden=1):
    record = cg.Observations([0.0, 0.01], torch.ones(2, observed))
    return cg.OneStepCGDA(model).run(record, cg.Gaussian.diagonal(torch.zeros(hidden), 1.0))


@pytest.mark.parametrize(
    ("model", "observed", "hidden", "message"),
    [
        (cg.Lorenz63(), 3, 2, "1 observed variable.* size 3"),
        (cg.Lorenz63(), 1, 3, "2 hidden variables.* size 3"),
        (cg.Lorenz63(), 1, 1, "2 hidden variables.* size 1"),
        (cg.Dyad(), 2, 1, "1 observed and 1 hidden.* size 2"),
        (cg.Dyad(), 1, 3, "1 observed and 1 hidden.* size 3"),
    ],
)
def test_a_wrong_size_is_named(model, observed, hidden, message, generator):
    with pytest.raises(cg.InputError, match=message):
        run(model, observed, hidden)
    with pytest.raises(cg.InputError, match=message):
        model.simulate(torch.ones(observed), torch.ones(hidden), [0, 0.01], generator)


def test_other_sizes_that_have_a_meaning_are_kept():
    class Forced(cg.Lorenz63):
        def hidden_drift(self, u1, u2, t):
            return torch.cat([super().hidden_drift(u1, u2, t) + u2[..., 2:], -u2[..., 2:]], -1)

    assert run(Forced(), 1, 3).mean.shape == (2, 3)
    close(run(cg.Dyad(), 2, 2).mean, run(cg.Dyad()).mean.expand(2, 2), 1e-6)


class Learned(cg.Dyad, nn.Module):
    def __init__(self, layer):
        nn.Module.__init__(self)
        self.net = nn.Sequential(nn.Linear(1, 8), layer, nn.Linear(8, 1))
        self.unused = nn.Dropout()

    def hidden_drift(self, u1, u2, t):
        return self.net(u1.reshape(-1, 1)).reshape(u1.shape) - u2


class Jitter(nn.Module):
    def forward(self, x):
        return x + self.training * torch.randn_like(x)


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (nn.Dropout(1e-4), "uses Dropout in training mode"),
        (nn.AlphaDropout(), "uses AlphaDropout in training mode"),
        (nn.RReLU(), "uses RReLU in training mode"),
        (nn.BatchNorm1d(8), "uses BatchNorm in training mode"),
        (nn.TransformerEncoderLayer(8, 1, 8), "Dropout in training mode"),
        (Jitter(), "different results for the same arguments"),
    ],
)
def test_training_mode_is_named_and_the_model_is_left_alone(layer, message):
    model = Learned(layer)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(cg.InputError, match=rf"hidden_drift .*{message}.* model\.eval\(\)"):
        run(model)
    assert model.training and layer.training
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    if not isinstance(layer, nn.TransformerEncoderLayer):  # which attends across the batch here
        assert run(model.eval()).mean.isfinite().all()


def test_dropout_that_does_nothing_is_accepted():
    assert run(Learned(nn.Dropout(0.0))).mean.isfinite().all()
