"""The exact filter on random models of every structure, against their joint Gaussian."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from joint_gaussian import Joint, assert_law, assert_paths, pairs
from linear_models import (
    STEPS,
    Case,
    RandomModel,
    problem,
    random_cases,
    random_prior,
    random_record,
)

import cgfilter as cg

pytestmark = pytest.mark.filterwarnings("ignore:The increment across a gap")

SMALL = [1, 2, 3, 4, 5, 6, 7, 8, 9, 12]
ERRORS = ("error", "some_error")
EXACT = random_cases(0, [*SMALL * 4, 15, 16, 17, 20, 24, 31, 32, 33, 40, 48, 63, 64, 65, 100])
NOISY = random_cases(100, [*SMALL, 1, 2, 3, 16, 17, 40], error=ERRORS)
NOISELESS = random_cases(200, [1, 2, 3, 5, 8, 17], noise=("none", "none", "some"), prior=("dense",))
BATCHED = [*random_cases(300, [1, 2, 3, 5, 8, 17]), *random_cases(400, [2, 4], error=ERRORS)]
TIMES = range(STEPS + 1)


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=str)


def assert_posterior(posterior, joint, tolerance, *, smoothed):
    for n in TIMES:
        law = posterior.at(n)
        assert_law(law, joint.given(STEPS if smoothed else n, n), tolerance)
        torch.testing.assert_close(posterior.mean[n], law.mean)
        torch.testing.assert_close(posterior.variance[n], law.variance)


@over(EXACT + NOISY)
def test_the_filter(case):
    method, observations, prior, joint = problem(case)
    assert_posterior(method.run(observations, prior), joint, case.tolerance, smoothed=False)


@over(EXACT + NOISY)
def test_the_smoother(case):
    method, observations, prior, joint = problem(case)
    assert_posterior(method.smooth(observations, prior), joint, case.tolerance, smoothed=True)


@over(EXACT + NOISY)
def test_the_likelihood(case):
    method, observations, prior, joint = problem(case)
    ours = method.log_likelihood(observations, prior).item()
    assert ours == pytest.approx(joint.log_likelihood(), abs=case.tolerance)


@over(EXACT + NOISY)
def test_the_stream(case):
    method, observations, prior, joint = problem(case)
    for n in TIMES:
        time, value = float(observations.times[n]), observations.values[n]
        error = None if observations.error is None else observations.error[n]
        if n == 0:
            state = method.start(time, value, prior, error=error)
        else:
            state = method.step(state, time, value, error=error)
        assert_law(state.estimate.distribution, joint.given(n, n), case.tolerance)


@over(EXACT[:-1] + NOISY[::2])
def test_paths_have_the_joint_law_of_all_times(case, generator):
    method, observations, prior, joint = problem(case)
    paths = method.sample(observations, prior, 2000, generator)
    assert_paths(paths, *joint.root_given(STEPS, *TIMES))


@over([case for case in EXACT + NOISELESS if case.noise == "none"])
def test_paths_without_noise_obey_the_dynamics(case, generator):
    method, observations, prior, _ = problem(case)
    paths = method.sample(observations, prior, 2, generator)
    for path in paths.unbind(1):
        known = Joint(method.model, observations, cg.Gaussian.diagonal(path[0], 0.0))
        expected = np.stack([mean for mean, _ in known.states])
        miss = pairs(path.numpy()) - expected
        assert np.abs(miss).max() < 1e-8 * (1 + np.abs(expected).max())


def moved(case, shift):
    """The problem with its parameters, prior, values and errors shifted in a random direction."""
    _, observations, prior, _ = problem(case)
    generator = torch.Generator().manual_seed(case.seed)

    def along(start):
        return start + shift * torch.randn(start.shape, dtype=start.dtype, generator=generator)

    factors = along(torch.ones(6, dtype=torch.float64))
    stretch = along(torch.ones(len(prior.covariance), dtype=torch.float64))
    prior = cg.Gaussian(along(prior.mean), prior.covariance * stretch.outer(stretch))
    error = None if observations.error is None else factors[5] * observations.error
    observations = cg.Observations(observations.times, along(observations.values), error)
    return RandomModel(case, factors[:5]), observations, prior


def assert_slope(ours, reference, tolerance, step=1e-5):
    """The gradient of `ours` at no shift is the central difference of `reference`."""
    shift = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(ours(shift), shift)
    slope = float(reference(step) - reference(-step)) / (2 * step)
    assert gradient.item() == pytest.approx(slope, rel=tolerance, abs=tolerance)


@over(EXACT + NOISY)
def test_the_likelihoods_gradient(case):
    def ours(shift):
        model, observations, prior = moved(case, shift)
        return cg.OneStepCGDA(model).log_likelihood(observations, prior)

    assert_slope(
        ours, lambda shift: Joint(*moved(case, shift)).log_likelihood(), 20 * case.tolerance
    )


@over(NOISELESS + [case for case in EXACT[:20] + NOISY[:8] if case.tolerance == 1e-6])
@pytest.mark.parametrize("call", ["run", "smooth"])
def test_the_gradients_of_means_and_variances(case, call):
    def ours(shift):
        model, observations, prior = moved(case, shift)
        posterior = getattr(cg.OneStepCGDA(model), call)(observations, prior)
        return (posterior.mean - 1).abs().square().sum() + 3 * posterior.variance.sum()

    def reference(shift):
        joint, one = (
            Joint(*moved(case, shift)),
            pairs(torch.ones(case.hidden).to(case.dtype).numpy()),
        )
        laws = (joint.given(n if call == "run" else STEPS, n) for n in TIMES)
        return sum(np.square(mean - one).sum() + 3 * np.trace(R) for mean, R in laws)

    assert_slope(ours, reference, 1e-5)


@over(NOISELESS)
def test_the_gradient_of_paths_is_their_slope_at_a_fixed_seed(case):
    def ours(shift):
        model, observations, prior = moved(case, shift)
        generator = torch.Generator().manual_seed(0)
        paths = cg.OneStepCGDA(model).sample(observations, prior, 3, generator)
        return (paths - 1).abs().square().mean()

    def recorded(shift):  # a singular law has many roots, and autograd takes a smooth one
        return ours(torch.tensor(shift, dtype=torch.float64, requires_grad=True)).item()

    assert_slope(ours, recorded, 1e-3, step=1e-3)


@over(BATCHED)
@pytest.mark.parametrize("priors", ["one prior", "a prior each"])
def test_each_member_of_a_batch_has_its_own_posterior(case, priors, generator):
    model, members = RandomModel(case), range(4)
    records = [random_record(case, member) for member in members]
    own = [random_prior(case, member * (priors == "a prior each")) for member in members]

    def batched(tensors, axis):
        return torch.stack(tensors, axis).unflatten(axis, (2, 2))

    error = None if records[0].error is None else batched([r.error for r in records], 1)
    batch = cg.Observations(records[0].times, batched([r.values for r in records], 1), error)
    prior = own[0]
    if priors == "a prior each":
        means, covariances = [p.mean for p in own], [p.covariance for p in own]
        prior = cg.Gaussian(batched(means, 0), batched(covariances, 0))
    method = cg.OneStepCGDA(model)
    filtered, smoothed = method.run(batch, prior), method.smooth(batch, prior)
    likelihoods, paths = (
        method.log_likelihood(batch, prior),
        method.sample(batch, prior, 500, generator),
    )
    for member, index in enumerate(np.ndindex(2, 2)):
        joint = Joint(model, records[member], own[member])
        assert likelihoods[index].item() == pytest.approx(
            joint.log_likelihood(), abs=case.tolerance
        )
        assert_paths(paths.flatten(2, 3)[:, :, member], *joint.root_given(STEPS, *TIMES))
        for n in TIMES:
            for law, steps in ((filtered.at(n), n), (smoothed.at(n), STEPS)):
                alone = cg.Gaussian(law.mean[index], law.covariance[index])
                assert_law(alone, joint.given(steps, n), case.tolerance)


class Below(cg.ConditionalGaussianModel):
    """One variable under a layer of any size."""

    def observed_drift(self, u1, u2, t):
        return u2 - u1

    def hidden_drift(self, u1, u2, t):
        return -u2

    def observed_noise(self, u1, t):
        return 1.0

    def hidden_noise(self, u1, t):
        return 1.0


@over(EXACT[::2])
def test_the_first_layer_of_multi_step_is_the_smoother(case, generator):
    method, observations, prior, joint = problem(case)
    priors = [prior, cg.Gaussian.diagonal(torch.zeros(1, dtype=case.dtype), 1.0)]
    multi_step = cg.MultiStepCGDA(method, Below(), members=2)
    posterior = multi_step.run(observations, priors, generator=generator)
    assert posterior.mean.isfinite().all()
    for n in TIMES:
        top = posterior.at(n).components.part(0, case.hidden)
        assert_law(
            cg.Gaussian(top.mean[0], top.covariance[0]), joint.given(STEPS, n), case.tolerance
        )


@over(EXACT[:4] + NOISY[:4])
def test_the_likelihood_of_several_records_is_their_sum(case):
    method, _, prior, _ = problem(case)
    records = [
        random_record(replace(case, clock=clock), member, steps)
        for member, (clock, steps) in enumerate([(case.clock, 5), ("uneven", 11), ("even", 7)])
    ]
    expected = sum(Joint(method.model, record, prior).log_likelihood() for record in records)
    ours = method.log_likelihood(records, prior).item()
    assert ours == pytest.approx(expected, abs=3 * case.tolerance)


class Curved(RandomModel):
    def observed_drift(self, u1, u2, t):
        return super().observed_drift(u1, u2, t) + 0.1 * u1.sin()


class Bilinear(RandomModel):
    def hidden_drift(self, u1, u2, t):
        return super().hidden_drift(u1, u2, t) + 0.1 * u1[..., :1] * u2


class ObservedNoiseVaries(RandomModel):
    def observed_noise(self, u1, t):
        return 0.5 + 0.1 * u1.tanh()


class HiddenNoiseVaries(RandomModel):
    def hidden_noise(self, u1, t):
        return 0.5 + 0.1 * u1[..., :1].tanh()


@pytest.mark.parametrize("model", [Curved, Bilinear, ObservedNoiseVaries, HiddenNoiseVaries])
@pytest.mark.parametrize("call", ["run", "smooth", "log_likelihood"])
def test_errors_in_a_model_that_is_not_linear_are_sent_to_the_particle_filter(model, call):
    case = Case(0, hidden=3, error="error")
    with pytest.raises(cg.InputError, match="ParticleCGDA"):
        getattr(cg.OneStepCGDA(model(case)), call)(random_record(case), random_prior(case))
