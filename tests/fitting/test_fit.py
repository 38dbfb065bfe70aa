"""Maximum likelihood, against closed forms and known truths."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import close
from torch import nn

import cgfilter as cg

PRIOR = cg.Gaussian.diagonal([0.0], 1.0)
DT = 0.1


@dataclass
class Regression(cg.ConditionalGaussianModel):
    """du1 = (offset + slope t) dt + noise dW, whatever u2 does: least squares solves it."""

    offset: float = 1.0
    slope: float = 0.0
    noise: float = 1.0

    def observed_drift(self, u1, u2, t):
        return 0 * u1 + self.offset + self.slope * t

    def hidden_drift(self, u1, u2, t):
        return -u2

    def observed_noise(self, u1, t):
        return self.noise

    def hidden_noise(self, u1, t):
        return 1.0


def record(unit=1.0, dtype=torch.float64, count=60):
    times = np.arange(count + 1) * DT
    noise = np.random.default_rng(0).normal(size=count)
    rates = (2 - 0.5 * times[:-1] + 0.3 * noise / math.sqrt(DT)) * unit
    path = torch.tensor(np.append(0, rates.cumsum() * DT), dtype=dtype)
    return cg.Observations(times, path[:, None]), rates


@pytest.mark.parametrize(
    ("unit", "dtype"), [(1, torch.float32), (1e5, torch.float64), (1e-5, torch.float64)]
)
def test_a_regression_has_the_values_and_errors_of_least_squares(unit, dtype):
    observations, rates = record(unit, dtype)
    design = np.vander(observations.times[:-1].numpy(), 2, increasing=True)
    values, misfit, *_ = np.linalg.lstsq(design, rates)
    variance, count = misfit[0] / len(rates), len(rates)
    noise, covariance = math.sqrt(variance * DT), variance * np.linalg.inv(design.T @ design)
    errors = np.sqrt([*covariance.diagonal(), noise**2 / (2 * count)])

    model, seen = Regression(unit, 0.0, unit), []
    found = cg.fit(model, observations, PRIOR, progress=seen.append)
    assert found.converged and found.model is model and type(model.noise) is float
    assert (
        abs(np.array([model.offset, model.slope, model.noise]) - [*values, noise]) < errors / 20
    ).all()
    assert [float(e) for e in found.standard_errors.values()] == pytest.approx(errors, rel=0.01)
    close(found.covariance[:2, :2], covariance, 0.02)
    best = -count / 2 * (1 + math.log(2 * math.pi * noise**2 * DT))
    assert found.log_likelihood == pytest.approx(best, abs=2e-3)
    assert seen == sorted(seen) and seen[-1] == pytest.approx(best, abs=2e-3)
    assert f"slope   {model.slope:.5g} +- " in str(found)


@pytest.mark.parametrize(
    ("true", "guess", "start", "dt"),
    [
        (cg.Dyad(), cg.Dyad(0.7, 1.3, 0.5, 0.6, 1.5, 1.0, 1.0), [0.0], 0.01),
        (cg.Lorenz63(), cg.Lorenz63(7, 22, 2, 3, 8), [1.0, 25.0], 0.005),
    ],
)
def test_a_textbook_model_is_recovered(true, guess, start, dt, generator):
    prior = cg.Gaussian.diagonal(torch.tensor(start, dtype=torch.float64), 1.0)
    times = torch.arange(400, dtype=torch.float64) * dt
    observations = true.simulate([1.0], prior.sample(10, generator), times, generator)[0]
    found = cg.fit(guess, observations, prior, progress=False)
    assert found.converged and found.parameters.keys() == vars(true).keys()
    assert max(found.standard_errors.values()) < 2
    for name, error in found.standard_errors.items():
        assert abs(getattr(guess, name) - getattr(true, name)) < 3 * error


def test_only_the_chosen_numbers_move_and_they_keep_their_types(generator):
    observations = cg.Dyad().simulate([1.0], [0.0], torch.arange(100) / 50, generator)[0]
    named = cg.Dyad(sigma1=2)
    cg.fit(named, observations, PRIOR, parameters=["sigma1"], progress=False)
    assert named.coupling == 1.2 and named.sigma1 == pytest.approx(0.5, abs=0.1)
    for value in (nn.Parameter(torch.tensor(2.0)), torch.tensor([2.0], requires_grad=True)):
        model = cg.Dyad(sigma1=value)
        with torch.no_grad():
            found = cg.fit(model, observations, PRIOR, progress=False)
        assert list(found.parameters) == ["sigma1"] and list(model.parameters()) == [value]
        assert value.item() == pytest.approx(named.sigma1, abs=3e-3)
        assert value.dtype == torch.float32 and value.requires_grad and value.grad is None


class Network(cg.ConditionalGaussianModel, nn.Module):
    """`Regression` by a layer, with a frozen noise and a matrix that the model does not hold."""

    def __init__(self, matrix):
        nn.Module.__init__(self)
        self.layer, self.mix = nn.Linear(1, 1), lambda u: u @ matrix
        self.noise = nn.Parameter(torch.tensor(0.3), requires_grad=False)
        nn.init.ones_(self.layer.weight), nn.init.ones_(self.layer.bias)

    def observed_drift(self, u1, u2, t):
        return self.layer((0 * u1 + t).to(u1.dtype))

    def hidden_drift(self, u1, u2, t):
        return self.mix(u2)

    observed_noise, hidden_noise = Regression.observed_noise, Regression.hidden_noise


def test_a_module_that_runs_only_in_float32_is_fitted_in_that():
    observations, rates = record(dtype=torch.float32)
    model = Network(-torch.eye(1))
    found = cg.fit(model, observations, PRIOR, progress=False)
    assert list(found.parameters) == ["layer.weight", "layer.bias"]
    line = np.polyfit(observations.times[:-1], rates, 1)
    assert [model.layer.weight.item(), model.layer.bias.item()] == pytest.approx(line, abs=0.01)


def test_what_the_record_does_not_determine_has_an_infinite_error():
    @dataclass
    class Twice(Regression):
        unused: float = 1.0

        def observed_drift(self, u1, u2, t):
            return 0 * u1 + self.offset + self.slope

    with pytest.warns(RuntimeWarning, match="does not determine offset, slope, unused:"):
        found = cg.fit(Twice(), record()[0], PRIOR, progress=False)
    error = found.standard_errors["noise"].item()
    assert error == pytest.approx(found.model.noise / math.sqrt(120), rel=0.01)


def test_an_interrupt_leaves_the_best_values_so_far():
    model, observations, seen = Regression(), record()[0], []

    def interrupt(value):
        seen.append(value)
        if len(seen) == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cg.fit(model, observations, PRIOR, progress=interrupt)
    assert type(model.noise) is float
    assert cg.OneStepCGDA(model).log_likelihood(observations, PRIOR) == pytest.approx(seen[-2])


def test_a_short_budget_is_reported(capsys):
    found = cg.fit(Regression(), record()[0], PRIOR, evaluations=2, standard_errors=False)
    assert not found.converged and found.standard_errors is None and len(found.history) < 5
    assert "Fit: log-likelihood" in capsys.readouterr().err


def test_what_cannot_be_fitted_is_refused():
    observations, frozen = record()[0], nn.Parameter(torch.ones(()), requires_grad=False)
    for model, given, names, message in [
        (Regression(noise=frozen), observations, None, "nothing to fit"),
        (Regression(), observations, ["nois"], "It has: offset, slope, noise"),
        (Regression(noise=nn.Parameter(frozen).exp()), observations, None, "another tensor"),
        (Regression(noise=0.0), observations, None, "without noise"),
        (Regression(), observations[:1], None, "two times"),
        (Regression(), [], None, "two times"),
        (Regression(), [observations, observations.values], None, "list of them"),
    ]:
        with pytest.raises(cg.InputError, match=message):
            cg.fit(model, given, PRIOR, parameters=names, progress=False)


def with_offset(offset, a=1.0, b=1.0):
    """`Regression`, whose offset is a function of `a` and `b`."""

    class Model(Regression):
        def observed_drift(self, u1, u2, t):
            return 0 * u1 + offset(self.a, self.b) + self.slope * t

    model = Model()
    model.a, model.b = a, b
    return model


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("offset", "start"),
    [
        (lambda a, b: math.sqrt(a), 1.0),
        (lambda a, b: a + 0.1 * float(a), 1.0),
        (lambda a, b: np.exp(a), 1.0),
        (lambda a, b: torch.tensor([a, 1.0]).sum(), 1.0),
        (lambda a, b: float(a) ** 2, 0.0),
        (lambda a, b: a + math.cos(a), 0.0),
    ],
)
@pytest.mark.parametrize("names", [["a"], ["slope", "a", "noise"]])
def test_a_cut_gradient_is_named(offset, start, names):
    model = with_offset(offset, start)
    model.slope = -0.5
    with pytest.raises(cg.InputError, match="gradient of a is cut"):
        cg.fit(model, record()[0], PRIOR, parameters=names, progress=False)
    assert (model.a, model.slope, model.noise) == (start, -0.5, 1.0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_cut_that_only_the_search_reaches_is_named():
    model = with_offset(lambda a, b: a if a < 1.5 else float(a))
    with pytest.raises(cg.InputError, match="gradient of a is cut"):
        cg.fit(model, record()[0], PRIOR, parameters=["a", "slope", "noise"], progress=False)
    assert model.a == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("offset", "start"),
    [
        (lambda a, b: a**2, 0.0),
        (lambda a, b: abs(a), 0.1),
        (lambda a, b: torch.as_tensor(a).float().exp(), 0.0),
    ],
)
def test_a_stationary_start_a_kink_and_single_precision_are_no_cut(offset, start):
    model, observations = with_offset(offset, start), record()[0]
    cg.fit(model, observations, PRIOR, parameters=["a", "slope", "noise"], progress=False)
    line = np.polyfit(observations.times[:-1], record()[1], 1)
    assert float(offset(model.a, None)) == pytest.approx(line[1], abs=0.02)


@pytest.mark.parametrize("start", [(1, 1), (0.2, 5), (-3, -0.4), (4, -1), (0, 0)])
@pytest.mark.parametrize("offset", [lambda a, b: a * b, lambda a, b: a**3 + 2 * b])
def test_a_curved_ridge_is_reported_from_every_start(offset, start):
    model, names = with_offset(offset, *start), ["a", "b", "slope", "noise"]
    with pytest.warns(RuntimeWarning, match="does not determine a(, b)?:"):
        found = cg.fit(model, record()[0], PRIOR, parameters=names, progress=False)
    plain = cg.fit(Regression(), record()[0], PRIOR, progress=False)
    close(found.standard_errors["slope"], plain.standard_errors["slope"], 0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("origin", [50, 2000])
def test_correlated_parameters_are_no_ridge(origin):
    observations = record()[0]
    late = cg.Observations(observations.times + origin, observations.values)
    found, plain = (cg.fit(Regression(), r, PRIOR, progress=False) for r in (late, observations))
    close(found.standard_errors["slope"], plain.standard_errors["slope"], 0.01)


def test_records_of_their_own_lengths_and_clocks_share_the_parameters():
    whole = record()[0]
    records = [whole[25:], whole[:26], whole[:1]]
    expected = cg.fit(Regression(), whole, PRIOR, progress=False)
    for prior in (PRIOR, [PRIOR] * 3):
        found = cg.fit(Regression(), records, prior, progress=False)
        assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=2e-3)
        close(found.covariance, expected.covariance, 0.02)
    with pytest.raises(cg.InputError, match="2 priors for 3 records"):
        cg.fit(Regression(), records, [PRIOR] * 2)


def test_each_record_has_its_own_prior(generator):
    priors = [cg.Gaussian.diagonal(torch.tensor([m]).double(), 0.1) for m in (-3.0, 3.0)]
    records = [
        cg.Dyad().simulate([1.0], prior.mean, np.arange(count) * dt, generator)[0]
        for prior, count, dt in zip(priors, (30, 50), (0.02, 0.01), strict=True)
    ]
    found = cg.fit(cg.Dyad(), records, priors, parameters=["coupling"], progress=False)
    parts = map(cg.OneStepCGDA(found.model).log_likelihood, records, priors)
    assert found.log_likelihood == pytest.approx(sum(parts).item())


def test_a_declared_error_is_not_taken_for_the_models_noise(generator):
    times = np.arange(600) * DT
    path = Regression(noise=0.5).simulate([0.0], [0.0], times, generator)[0].values
    noisy = cg.Observations(times, path + 0.2 * torch.randn(600, 1, generator=generator), 0.2)
    found = cg.fit(Regression(), [noisy], PRIOR, parameters=["noise"], progress=False)
    assert found.model.noise == pytest.approx(0.5, abs=0.1)


def test_the_filters_warning_comes_once_and_at_the_fitted_values(monkeypatch):
    def run(self, *arguments, **options):
        warnings.warn(f"unsuited at {self.model.noise:.3f}", RuntimeWarning, stacklevel=2)

    monkeypatch.setattr(cg.OneStepCGDA, "run", run)
    with pytest.warns(RuntimeWarning) as caught:
        found = cg.fit(Regression(), [record()[0]] * 2, PRIOR, progress=False)
    messages = [str(warning.message) for warning in caught]
    assert messages == [f"In observations[0]: unsuited at {found.model.noise:.3f}"]
