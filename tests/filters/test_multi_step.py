"""The multi-step recursion, streams, and the covariance forms on the flow."""

import copy

import pytest
import torch
from helpers import close, linear_twin, metrics, relative_errors, scatter

import cgfilter as cg
from cgfilter.core.linalg.matrices import Dense
from cgfilter.core.observations import split_steps
from cgfilter.core.tensors import to_real
from cgfilter.filters.multi_step import method as multi_step
from cgfilter.filters.multi_step.sampled_paths import Allowance, LaterStep
from cgfilter.qg.rough_paths import relaxation

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture
def twin(small_flow, generator):
    flow, _, _, calibration = small_flow
    calibration = calibration.to("cpu", torch.float64)
    linear, prior, observations, _ = linear_twin(calibration, 40, 45, generator)
    return linear, calibration.nonlinear_models(flow), observations, prior


class Chain(cg.ConditionalGaussianModel):
    """A linear chain, in which each variable is driven by the next. The first `seen` are u1.

    Without its first variable it is again such a chain, so it serves the later steps too.
    """

    def __init__(self, seen):
        self.seen = seen

    def drift(self, u1, u2):
        state = torch.cat([u1, u2], -1)
        return 3 * torch.nn.functional.pad(state[..., 1:], (0, 1)) - state

    def observed_drift(self, u1, u2, t):
        return self.drift(u1, u2)[..., : self.seen]

    def hidden_drift(self, u1, u2, t):
        return self.drift(u1, u2)[..., self.seen :]

    def observed_noise(self, u1, t):
        return 0.5

    def hidden_noise(self, u1, t):
        return 0.5


def test_in_a_linear_chain_the_smoothed_mixture_is_the_smoother(generator):
    """Sampling layer by layer is then exact, up to Monte Carlo and time-step error."""
    times, prior = torch.arange(60) / 100, cg.Gaussian.diagonal(torch.zeros(3).double(), 1.0)
    observations = Chain(1).simulate([0.0], prior.sample(1, generator)[0], times, generator)[0]
    first = cg.OneStepCGDA(Chain(1))
    method = cg.MultiStepCGDA(first, [Chain(1), Chain(2)], members=1500, smooth=True)
    ours, exact = (
        method.run(observations, prior, generator=generator),
        first.smooth(observations, prior),
    )
    close(ours.mean[:, 0], exact.mean[:, 0], 1e-12)
    assert ((ours.mean - exact.mean) / exact.variance.sqrt()).abs().max() < 0.12
    assert (ours.variance / exact.variance - 1).abs().max() < 0.12


def test_each_member_is_the_second_step_on_its_sampled_path(twin):
    linear, (model,), observations, prior = twin
    first, size = cg.OneStepCGDA(linear, numerics="exact"), len(linear.modes)
    seen = []

    class Watched(cg.QGConditionalGaussian):
        def discretise(self, step, hidden, scheme):
            seen.append(step)
            return super().discretise(step, hidden, scheme)

    watched = Watched(model.flow, model.modes, model.sigma1, model.sigma2)
    mixture = cg.MultiStepCGDA(first, watched, members=3, published=True)
    mixture = mixture.run(observations, prior).at(-1)
    paths = torch.stack([seen[0].before, *(step.after for step in seen)])
    lower = cg.Gaussian(prior.mean[size:], prior.covariance[2 * size :, 2 * size :])
    alone = cg.OneStepCGDA(model, numerics="exact").run(
        cg.Observations(observations.times, paths), lower
    )
    close(mixture.components.mean[:, size:], alone.mean[-1], 1e-10)
    close(
        mixture.variance[size:],
        alone.variance[-1].mean(0) + alone.mean[-1].var(0, correction=0),
        1e-10,
    )


@pytest.mark.parametrize("kind", ["exact", "held", "per mode", "multi", "constant"])
def test_a_stream_saved_midway_gives_the_result_of_run(twin, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(multi_step, "_LONGEST_WINDOW", 12)
    linear, models, observations, prior = twin
    forms = {"exact": cg.DenseCovariance(), "held": cg.DenseCovariance(5)}
    method = cg.OneStepCGDA(linear, covariance=forms.get(kind, cg.PerModeCovariance(5)))
    if kind == "multi":
        method = cg.MultiStepCGDA(method, models, members=2)
    if kind == "constant":
        method = cg.ConstantCovarianceCGDA(method, models, members=2).fit(observations, prior)
    whole = method.run(observations, prior, generator=torch.Generator().manual_seed(3))
    state = method.start(0.0, observations.values[0], prior, torch.Generator().manual_seed(3))
    estimates = list(state.estimates)
    for n in range(1, len(observations)):
        state = method.step(state, observations.times[n], observations.values[n])
        estimates += state.estimates
        if n % 11 == 0:
            cg.save(state, tmp_path / "state.npz")
            state = cg.load(tmp_path / "state.npz")
    estimates += method.finish(state).estimates
    assert [estimate.index for estimate in estimates] == list(range(len(observations)))
    close(torch.stack([estimate.mean for estimate in estimates]), whole.mean, 1e-12)
    close(torch.stack([estimate.variance for estimate in estimates]), whole.variance, 1e-12)


def test_windows_agree_with_sampling_the_whole_record(generator, monkeypatch):
    times, prior = torch.arange(500) / 8, cg.Gaussian.diagonal(torch.zeros(2).double(), 1.0)
    observations = Chain(1).simulate([0.0], prior.mean, times, generator)[0]
    method = cg.MultiStepCGDA(cg.OneStepCGDA(Chain(1)), Chain(1), members=2)
    whole = method.run(observations, prior)
    monkeypatch.setattr(multi_step, "_LONGEST_WINDOW", 160)
    close(method.run(observations, prior).mean, whole.mean, 1e-4)


@pytest.mark.parametrize(
    "form",
    [cg.SharedCovariance(), cg.SharedCovariance(5), cg.DenseCovariance(5), cg.PerModeCovariance(5)],
    ids=repr,
)
def test_every_form_is_close_to_the_exact_second_step(small_flow, form):
    flow, _, psi, calibration = small_flow
    (model,) = calibration.nonlinear_models(flow)
    observations = cg.Observations(torch.arange(200, dtype=torch.float64) * 0.004, psi[:200, 0])
    prior = cg.Gaussian.diagonal(calibration.mean[1], calibration.covariance[:, 1, 1].real)
    exact = cg.OneStepCGDA(model, numerics="exact").run(observations, prior)
    ours = cg.OneStepCGDA(model, covariance=form).run(observations, prior)
    errors = [(posterior.mean - psi[:200, 1])[50:].norm() for posterior in (ours, exact)]
    close(*errors, 0.1)
    close(ours.variance[50:].sum().sqrt(), exact.variance[50:].sum().sqrt(), 0.2)


@pytest.mark.parametrize("form", [cg.SharedCovariance(), cg.SharedCovariance(5)], ids=repr)
def test_members_share_the_covariance_of_the_first_path_and_keep_their_own_means(twin, form):
    linear, models, observations, prior = twin
    first, size = cg.OneStepCGDA(linear), len(linear.modes)
    shared, own = (
        cg.MultiStepCGDA(first, models, members=3, covariance=each, inflation=16, published=True)
        .run(observations, prior)
        .at(-1)
        .components.part(size, 2 * size)
        for each in (form, cg.DenseCovariance(form.refresh))
    )
    close(shared.covariance, own.covariance[0].expand(3, -1, -1), 1e-9)
    close(shared.mean[0], own.mean[0], 1e-6)
    assert not torch.allclose(own.covariance[0], own.covariance[1], atol=1e-7)
    for member in (1, 2):
        miss = (shared.mean[member] - own.mean[member]).norm()
        assert 0 < miss < 0.5 * (own.mean[member] - own.mean[0]).norm()


def test_a_per_mode_span_is_its_steps_one_by_one(twin):
    linear, _, observations, prior = twin
    each, spans = (
        cg.OneStepCGDA(linear, covariance=cg.PerModeCovariance(n)).run(observations, prior)
        for n in (1, 7)
    )
    ends = [2, 4, 8, 15, 22, 29]  # spans start short, and each shows the mean of its two ends
    close(spans.variance[:3], each.variance[:3], 1e-9)
    close(spans.variance[ends[1:]], (each.variance[ends[1:]] + each.variance[ends[:-1]]) / 2, 1e-9)


@pytest.mark.parametrize(
    ("count", "width", "dense"), [(60, 1.0, False), (8, 1.0, True), (60, 0.4, True)]
)
def test_fast_is_dense_for_few_or_clustered_tracers(small_flow, generator, count, width, dense):
    calibration, positions = small_flow[3], width * scatter(count, generator)
    observations = cg.Observations(torch.arange(9) / 256, positions.expand(9, -1))
    last = (
        cg.OneStepCGDA(calibration.linear_model())
        .run(observations, calibration.climatology())
        .at(-1)
    )
    assert isinstance(last.matrix, Dense) == dense


def test_fast_holds_a_dense_covariance_only_over_short_steps(small_flow, generator):
    calibration = small_flow[3].to("cpu", torch.float64)
    for dt, tolerance in ((0.002, 0.1), (0.2, 1e-10)):
        model, prior, observations, _ = linear_twin(calibration, 8, 60, generator, dt)
        fast, exact = (
            cg.OneStepCGDA(model, numerics=name).run(observations, prior)
            for name in ("fast", "exact")
        )
        close(fast.mean, exact.mean, tolerance)


def test_with_three_layers_multi_step_is_best_in_both_hidden_ones(command):
    words = ["flow=qg_three_layer", "steps=500", "filter.members=4", "scores.skip=0.4", "out=run"]
    assert command(*words, small=False)[0] == 0
    scores = metrics("run")
    for layer in (1, 2):
        rivals = scores["one_step"]["rmse"][layer], scores["climatology_rmse"][layer]
        assert scores["rmse"][layer] < min(rivals)


def test_the_upper_layer_observed_whole(command):
    for name in ("one_step", "multi_step"):
        words = ["observations.kind=upper_layer", f"filter={name}", "steps=200", f"out={name}"]
        assert command(*words)[0] == 0
    linear, nonlinear = metrics("one_step"), metrics("multi_step")
    assert nonlinear["rmse"][0] == 0
    assert nonlinear["rmse"][1] < min(linear["rmse"][1], linear["climatology_rmse"][1])


@pytest.mark.parametrize(
    "words",
    [
        ["numerics=exact"],
        ["numerics=euler"],
        [
            "numerics.first.covariance=dense",
            "numerics.later.covariance=shared",
            "numerics.later.refresh=5",
        ],
        [
            "filter.smooth=true",
            "dtype=float64",
            "model.correlated_noise=true",
            "model.closure=false",
        ],
    ],
    ids=" ".join,
)
def test_every_numerics_of_the_command_is_near_the_default_in_both_layers(command, words):
    common = ["initial=truth", "tracers.noise=0.5", "filter.inflation=20", "scores.baseline=false"]
    common += ["filter.published=true"] * ("numerics=euler" in words)  # which euler always is
    assert command(*common, "out=fast")[0] == command(*common, *words, "out=run")[0] == 0
    assert relative_errors("run") == pytest.approx(relative_errors("fast"), rel=0.15)
    assert max(relative_errors("run")) < 1


def test_a_result_too_large_to_hold_is_refused():
    observations = cg.Observations(torch.arange(10**6), torch.ones(10**6, 1))
    prior = cg.Gaussian.diagonal(torch.zeros(1000, 1), 1.0)
    with pytest.raises(cg.InputError, match="every=2"):
        cg.OneStepCGDA(cg.Dyad()).run(observations, prior)


def test_a_state_keeps_the_method_that_it_began_with(twin):
    linear, models, observations, prior = twin
    old, new = (
        cg.MultiStepCGDA(cg.OneStepCGDA(linear), models, members=2, published=published)
        for published in (True, False)
    )
    state, means = old.start(0.0, observations.values[0], prior), []
    new.finish(new.feed(state, observations[1:9], means.append), means.append)
    close(means[-1].mean, old.run(observations[:9], prior).mean[-1], 1e-12)
    assert not torch.allclose(means[-1].mean, new.run(observations[:9], prior).mean[-1])


def test_a_long_step_in_parts_is_the_short_steps_along_a_straight_path(twin):
    linear, models, _, prior = twin
    stage = cg.MultiStepCGDA(cg.OneStepCGDA(linear), models, inflation=1e12).stages[1]
    size, dt = len(linear.modes), stage.allowance.longest_step
    ends = prior.sample(2, torch.Generator().manual_seed(0))[:, None, :size]
    lower = prior.part(size, 2 * size)
    long = stage.run(cg.Observations([0.0, 7.9 * dt], ends), lower)
    shares = torch.linspace(0, 1, 129, dtype=torch.float64)
    path = ends[0] + shares[:, None, None] * (ends[1] - ends[0])
    short = stage.run(cg.Observations(shares * 7.9 * dt, path), lower)
    plain = cg.OneStepCGDA(stage.model, inflation=1e12)
    one = plain.run(cg.Observations([0.0, 7.9 * dt], ends), lower)
    assert (long.mean - short.mean[-1])[-1].norm() < 0.2 * (one.mean - short.mean[-1])[-1].norm()
    close(long.variance[-1].sum(), short.variance[-1].sum(), 0.1)


def test_on_a_smooth_path_steps_taken_together_are_near_those_taken_singly(twin, generator):
    linear, models, _, prior = twin
    stage = cg.MultiStepCGDA(cg.OneStepCGDA(linear), models).stages[1]
    size, dt = len(linear.modes), stage.allowance.longest_step / 3.5
    times = torch.arange(21, dtype=torch.float64) * dt
    ends = prior.sample(2, generator)[:, None, :size]
    path = ends[0] + times[:, None, None] / times[-1] * (ends[1] - ends[0])
    belief = stage.initialise(0.0, path[0], prior.part(size, 2 * size), None)
    steps = split_steps(times.tolist(), path)
    together, alone = (
        torch.stack([law.mean for law in filtered(stage, belief, steps)]) - belief.mean
        for filtered in (type(stage).filtered, LaterStep.filtered)
    )
    assert 0 < (together - alone).norm() < 0.15 * alone.norm()


def test_a_later_step_leaves_a_mean_that_is_in_balance_where_it_is(twin):
    linear, models, _, prior = twin
    model = cg.MultiStepCGDA(cg.OneStepCGDA(linear), models).stages[1].model
    upper, lower = prior.mean.chunk(2)
    balanced = copy.copy(model)
    closure = torch.zeros_like(model.closure)
    closure[:, 1, 2] = -model.hidden_drift(upper, lower, 0.0)
    balanced.amend(torch.zeros(2, len(lower)), closure, model.centre)
    (step,) = split_steps([0.0, 0.01], torch.stack([upper, upper]))
    close(balanced.discretise(step, lower).advance(to_real(lower)), to_real(lower), 1e-10)


def test_hidden_layers_that_would_grow_forget_as_fast_as_the_linear_model(twin, generator):
    linear = twin[0]
    own = 30 * torch.randn(len(linear.modes), 1, 1, dtype=torch.complex128, generator=generator)
    closure, least = relaxation(linear, own), linear.gamma.mean(-1)
    close((own[:, 0, 0] + closure[:, 1, 1]).real, own[:, 0, 0].real.minimum(-least), 1e-10)
    # The pull is towards the regression on the layer above, so it is uncorrelated with that.
    climate = linear.host_climate()
    assert (closure[:, 1:, :2] @ climate[..., :1]).abs().max() < 1e-9 * climate.abs().max()
    assert not closure[:, 0].any()


@pytest.mark.parametrize(("widest", "variance"), [(9.0, 1 + 2 * 2), (4.0, 4), (0.5, 1)])
def test_members_are_reported_further_apart_but_no_wider_than_the_climate(widest, variance):
    """Each member has the variance 1, and their means the variance 2."""
    step = LaterStep(Allowance(cg.Dyad(), 2**0.5, widest=widest), "exact", None, 1.0)
    means = step.reported(cg.Gaussian.diagonal(torch.tensor([[3.0], [3], [6]]), 1.0))
    assert (means.mean(), 1 + means.var(correction=0)) == pytest.approx((4, variance))


def test_the_default_run_has_honest_error_bars_and_the_published_one_warns(command):
    words = ["steps=500", "filter.members=6", "scores.skip=0.4", "scores.baseline=false"]
    status, output = command(*words, "out=run", small=False)[:2]
    assert status == 0 and "Warning" not in output
    assert all(0.85 < covered < 0.95 for covered in metrics("run")["coverage_90"])
    output = command(*words, "filter.published=true", "out=old", small=False)[1]
    assert "the error bars are too narrow" in output
