"""However a model's step is written, each state of a batch takes its own."""

import numpy as np
import pytest
import torch
from helpers import close

import cgfilter as cg

TIMES = 0.1 * torch.arange(4, dtype=torch.float64)
MIXING = np.eye(4) + 0.1 * np.roll(np.eye(4), 1, 0)  # x + dt x.roll(1)


def model(**methods):
    return type("Mine", (cg.LayeredModel,), {"layer_sizes": (2, 2), **methods})()


@pytest.fixture
def start(generator):
    return torch.randn(4, 4, dtype=torch.float64, generator=generator)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, dt: x + dt * np.roll(x, 1, -1),
        lambda x, dt: x + dt * np.roll(x, 1),  # rolls one state into the next
        lambda x, dt: MIXING @ x,  # of the right shape for a batch of four
        lambda x, dt: np.array([float(x[k] + dt * x[k - 1]) for k in range(4)]),
        lambda x, dt: x + dt * x.roll(1),
    ],
)
@pytest.mark.parametrize("batch", [(4,), (2, 2)])
def test_a_step_written_for_one_state_serves_a_batch(start, step, batch):
    mine = model(step=lambda self, state, t, dt: step(state, dt))
    expected = start @ torch.tensor(MIXING.T).matrix_power(3)
    close(mine.simulate(start.view(*batch, 4), TIMES)[-1].flatten(0, -2), expected, 1e-12)


def test_a_step_with_its_own_random_numbers_keeps_its_batch(start):
    random, shapes = np.random.default_rng(0), set()

    def step(self, state, t, dt):
        shapes.add(state.shape)
        return state + random.normal(size=state.shape)

    model(step=step).simulate(start, TIMES)
    assert shapes == {(4, 4)}


@pytest.mark.parametrize(
    "drift",
    [
        lambda x: x.roll(1),
        lambda x: x.mean() - x,
        lambda x: torch.stack([x[1], -x[0], x[3], -x[2]]),
        lambda x: -x.view(2, 2).T.flatten(),
    ],
)
def test_a_drift_that_mixes_a_batch_is_refused(start, drift):
    mine = model(drift=lambda self, state, t: drift(state))
    assert mine.simulate(start[0], TIMES).shape == (4, 4)
    with pytest.raises(cg.InputError, match="each state of a batch"):
        mine.simulate(start, TIMES)


def test_each_run_may_have_its_own_parameter(start):
    rates = torch.arange(4.0)[:, None]
    path = model(drift=lambda self, state, t: -rates * state).simulate(start, TIMES)
    close(path[-1], start * torch.exp(-rates * TIMES[-1]), 1e-3)


def test_a_drift_that_works_in_place_leaves_the_callers_states_alone(start):
    def drift(self, state, t):
        state[..., 0] = 1.0
        return -state

    before = start.clone()
    model(drift=drift).simulate(start, TIMES)
    assert torch.equal(start, before)
