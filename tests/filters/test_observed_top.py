"""A top layer that is seen exactly: the later steps read it, beside the sampled layers."""

from pathlib import Path

import pytest
import torch
from helpers import close, metrics
from joint_gaussian import Joint
from test_chain import assert_same

import cgfilter as cg

pytestmark = pytest.mark.usefixtures("no_pictures")

TIMES = torch.arange(41, dtype=torch.float64) / 100
COVARIANCE = torch.tensor([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]).double()
PRIOR = cg.Gaussian(torch.tensor([0.3, -0.2, 0.5]).double(), COVARIANCE)
# The observed variable drives every layer, and every layer drives it.
DRIFT = [[-1, 2, 2, -2], [2, -1, 2, 0], [-3, 0, -1, 2], [3, 0, 0, -1]]


class Linear(cg.ConditionalGaussianModel):
    """One linear system of four variables, split wherever u1 ends."""

    def drift(self, u1, u2):
        return torch.cat([u1, u2], -1) @ u2.new_tensor(DRIFT).T

    def observed_drift(self, u1, u2, t):
        return self.drift(u1, u2)[..., : u1.shape[-1]]

    def hidden_drift(self, u1, u2, t):
        return self.drift(u1, u2)[..., u1.shape[-1] :]

    def observed_noise(self, u1, t):
        return 0.5

    def hidden_noise(self, u1, t):
        return 0.5


class Forced(Linear):
    """`Linear`, in which no drift needs the observed variable, so that it may go missing."""

    def drift(self, u1, u2):
        return super().drift(torch.cat([torch.ones_like(u1[..., :1]), u1[..., 1:]], -1), u2)


def record(model, generator):
    return model.simulate([2.0], PRIOR.sample(1, generator)[0], TIMES, generator)[0]


def method(model, cls=cg.MultiStepCGDA, **options):
    options = {"members": 1000, "top_observed": True, **options}
    return cls(cg.OneStepCGDA(model), [model, model], **options)


def assert_given(joint, steps, mean, variance, time):
    exact_mean, covariance = map(torch.from_numpy, joint.given(steps, time))
    assert_same(mean, variance, exact_mean, covariance.diagonal())


@pytest.mark.parametrize("covariance", [None, cg.SharedCovariance()], ids=["own", "shared"])
def test_smoothed_it_is_the_joint_gaussian_given_the_whole_record(covariance, generator):
    observations = record(Linear(), generator)
    ours = method(Linear(), smooth=True, covariance=covariance).run(observations, PRIOR)
    joint = Joint(Linear(), observations, PRIOR)
    for time in (0, 10, 25, 40):
        assert_given(joint, 40, ours.mean[time], ours.variance[time], time)


def test_with_no_lag_it_is_the_joint_gaussian_given_the_past(generator):
    observations = record(Linear(), generator)
    ours = method(Linear(), lag=0).run(observations, PRIOR)
    joint = Joint(Linear(), observations, PRIOR)
    for time in (0, 10, 25, 40):
        assert_given(joint, time, ours.mean[time], ours.variance[time], time)


@pytest.mark.filterwarnings("ignore:The increment across a gap")
@pytest.mark.parametrize("lag", [None, 0, 0.06])
def test_a_stream_crosses_a_gap_in_the_top_layer_and_a_save(lag, generator, tmp_path):
    values = record(Forced(), generator).values
    values[12:22] = torch.nan
    observations, ours = cg.Observations(TIMES, values), method(Forced(), lag=lag, smooth=True)
    estimates = []
    state = ours.feed(ours.start(0.0, values[0], PRIOR), observations[1:18], estimates.append)
    cg.save(state, tmp_path / "state.npz")
    state = ours.feed(cg.load(tmp_path / "state.npz"), observations[18:], estimates.append)
    ours.finish(state, estimates.append)
    # Forward sampling leaves the increment across a gap unused, as the stepwise engine does.
    exact = cg.OneStepCGDA(Forced(), engine="stepwise" if lag == 0 else "compiled")
    exact = exact.run(observations, PRIOR)
    assert_same(estimates[-1].mean, estimates[-1].variance, exact.mean[-1], exact.variance[-1])


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_each_member_is_the_exact_filter_of_the_observed_and_its_sampled_path(dtype, generator):
    read = []

    class Watched(Linear):
        def discretise(self, step, hidden, scheme):
            read.append(step)
            return super().discretise(step, hidden, scheme)

    values = torch.randn(9, 2, 1, dtype=dtype, generator=generator).cumsum(0) / 20
    prior, first = cg.Gaussian.diagonal(torch.zeros(3, dtype=dtype), 1.0), cg.OneStepCGDA(Linear())
    ours = cg.MultiStepCGDA(first, Watched(), members=3, layer_sizes=(1, 2), top_observed=True)
    members = ours.run(cg.Observations(TIMES[:9], values), prior).at(-1).components
    u1 = torch.stack([read[0].before, *(step.after for step in read)])
    assert torch.equal(u1[..., :1], values[:, None].expand(-1, 3, -1, -1))
    joint = Joint(Linear(), cg.Observations(TIMES[:9], u1[:, 2, 1]), prior.part(1, 3))
    close(cg.to_real(members.mean[2, 1, 1:]), joint.given(8, 8)[0], 1e-9)


def test_a_constant_covariance_reads_the_top_layer_too(generator):
    observations = record(Linear(), generator)
    options = {"members": 50, "lag": 0}
    fitted = method(Linear(), cg.ConstantCovarianceCGDA, **options).fit(observations, PRIOR)
    exact = cg.OneStepCGDA(Linear()).run(observations, PRIOR)
    miss = fitted.run(observations, PRIOR).mean[-1] - exact.mean[-1]
    assert (miss / exact.variance[-1].sqrt()).abs().max() < 0.5


def test_models_that_want_the_top_layer_are_told_how_to_get_it(generator):
    with pytest.raises(cg.InputError, match="Pass top_observed=True"):
        method(Linear(), top_observed=False).run(record(Linear(), generator), PRIOR)


def test_a_real_top_layer_over_complex_ones_is_refused():
    class Mixed(cg.Dyad):
        def observed_drift(self, u1, u2, t):
            return u2.real[..., :1]

    prior = cg.Gaussian.diagonal(torch.zeros(3, dtype=torch.complex128), 1.0)
    with pytest.raises(cg.InputError, match="both complex"):
        method(Mixed()).start(0.0, [1.0], prior)


def test_the_command_observes_the_top_of_its_twin(command):
    linear = "{_target_: test_observed_top.Linear}"
    model = f"{linear[:-1]}, lower: [{linear}, {linear}], top_observed: true, "
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/top.yaml").write_text(model + "start: {observed: [1], hidden: [0, 0, 0]}}")
    words = ["--config-dir", "conf", "model=top", "filter=multi_step", "filter.lag=0", "dt=0.01"]
    words += ["steps=100", "simulation.spin_up=1", "calibration.filter_steps=300", "out=run"]
    assert command(*words, small=False)[0] == 0
    scores = metrics("run")
    assert scores["rmse"] == pytest.approx(scores["one_step"]["rmse"], rel=0.25)


def test_three_layers_of_the_flow_under_an_observed_top(command):
    words = ["flow=qg_three_layer", "observations.kind=upper_layer", "filter.members=4"]
    words += ["steps=200", "scores.skip=0.5", "+filter.top_observed=true", "out=run"]
    assert command(*words, small=False)[0] == 0
    scores = metrics("run")
    assert scores["rmse"][0] < 1e-6
    for layer in (1, 2):
        assert scores["rmse"][layer] < scores["one_step"]["rmse"][layer]
