"""python tests/on_second_device.py SHARED FOLDER [CASE ...]

Every public filter on the stand-in for CUDA in SHARED, with the calibration in FOLDER. The stand-in
cannot be unloaded, so it has this process to itself. Each case prints one line of JSON.
"""

import json
import sys
import traceback
import warnings

import torch
from helpers import linear_twin, paper_flow

import cgfilter as cg

CASES = {}
STEPS = 6


def case(function):
    CASES[function.__name__] = function
    return function


def seeded(device):
    return torch.Generator(device).manual_seed(0)


class Chain(cg.ConditionalGaussianModel):
    """Each hidden variable drives the one before it, and the last has no noise."""

    def __init__(self, rate=1.0):
        self.rate = rate

    def observed_drift(self, u1, u2, t):
        return u2[..., :1] - u1

    def hidden_drift(self, u1, u2, t):
        return torch.nn.functional.pad(u2[..., 1:], (0, 1)) - self.rate * u2

    def observed_noise(self, u1, t):
        return 0.3

    def hidden_noise(self, u1, t):
        return torch.cat([torch.ones_like(u1), 0 * u1], -1).nan_to_num()


def small(device, *, error=None, gap=False, variance=1.0, dt=0.1):
    times = torch.arange(STEPS + 1, dtype=torch.float64) * dt
    values = (times[:, None] * 2).sin().to(device)
    if gap:
        values[2] = torch.nan
    mean = torch.zeros(2, dtype=torch.float64, device=device)
    return cg.Observations(times, values, error), cg.Gaussian.diagonal(mean, variance)


def moments(posterior):
    return torch.stack([posterior.mean.abs(), posterior.variance])


@case
def exact_filter(device):
    return moments(cg.OneStepCGDA(Chain()).run(*small(device, gap=True)))


@case
def exact_smoother(device):
    return moments(cg.OneStepCGDA(Chain()).smooth(*small(device, error=0.1, variance=1e9)))


@case
def long_growing_steps(device):
    return moments(cg.OneStepCGDA(Chain(-1.0)).run(*small(device, dt=6.0)))[:, :2]


@case
def fixed_lag(device):
    return moments(cg.OneStepCGDA(Chain(), lag=0.25).run(*small(device)))


@case
def likelihood_gradient(device):
    rate = torch.ones((), dtype=torch.float64, device=device, requires_grad=True)
    return torch.autograd.grad(cg.OneStepCGDA(Chain(rate)).log_likelihood(*small(device)), rate)[0]


@case
def stream_and_forecast(device):
    method, (record, prior) = cg.OneStepCGDA(Chain()), small(device)
    state = method.step(method.start(0.0, record.values[0], prior), 0.1, record.values[1])
    return cg.relative_entropy(method.forecast(state, [0.3]), prior).total


@case
def random_paths(device):
    record, prior = small(device)
    Chain().simulate(record.values[0], prior.mean, record.times, seeded(device))
    return cg.OneStepCGDA(Chain()).sample(record, prior, 3, seeded(device))


@case
def random_particle(device):
    method = cg.ParticleCGDA(Chain(), particles=30)
    return moments(method.run(*small(device, error=0.1), generator=seeded(device)))


def on_a_flow(device, build):
    calibration = cg.load(f"{sys.argv[2]}/calibration.npz")
    record = linear_twin(calibration, 60, STEPS, seeded("cpu"))[2]
    calibration, flow = calibration.to(device), paper_flow(hyperviscosity=1e-8)
    method = build(calibration.linear_model(), calibration.nonlinear_models(flow), flow)
    record = cg.Observations(record.times, record.values.to(device))
    return moments(method.run(record, calibration.climatology(), generator=seeded(device)))


@case
def random_one_step(device):
    return on_a_flow(device, lambda linear, lower, flow: cg.OneStepCGDA(linear))


@case
def random_multi_step(device):
    return on_a_flow(
        device,
        lambda linear, lower, flow: cg.MultiStepCGDA(cg.OneStepCGDA(linear), lower, members=2),
    )


@case
def random_constant_covariance(device):
    def build(linear, lower, flow):
        held = cg.ConstantCovariance.of(linear.stationary().part(0, len(linear.modes)))
        return cg.ConstantCovarianceCGDA(cg.OneStepCGDA(linear), lower, members=2, covariance=held)

    return on_a_flow(device, build)


@case
def random_nonlinear(device):
    return on_a_flow(device, lambda linear, lower, flow: cg.NonlinearFilter(linear, flow))


@case
def random_ensemble(device):
    return on_a_flow(device, lambda linear, lower, flow: cg.EnsembleFilter(linear, flow, size=4))


@case
def random_ensemble_of_any_model(device):
    means = []
    for model, observe in ((cg.Lorenz96(300), None), (cg.ShallowWater(5), cg.Tracers())):
        start = 0.1 * torch.randn(sum(model.layer_sizes), generator=seeded("cpu")).to(device)
        times = model.time_step * torch.arange(24, device="cpu")
        history = model.simulate(start, times)
        seen = cg.simulate_observations(model, history[:3], times[:3], observe=observe, error=0.1)
        method = cg.EnsembleKalmanFilter(
            model, observe=observe, error=0.1, size=4, lag=0.1, history=history
        )
        means.append(method.run(seen, cg.Gaussian.diagonal(start, 0.01)).mean.flatten())
    return torch.cat(means)


class Rings(cg.LayeredModel):
    layer_sizes = (4, 4)

    def drift(self, state, t):
        x, y = state.split(4, -1)
        return torch.cat([0.3 * x.roll(1, -1) * y - 2 * x + 3 * y, -2 * y - x], -1)

    def noise(self, state, t):
        return 1.0


@case
def random_layered_filters(device):
    times = 0.2 * torch.arange(60, dtype=torch.float64)
    history = Rings().simulate(torch.zeros(12, 8).double(), times, seeded("cpu")).to(device)
    setup = cg.calibrate(Rings(), history, 0.2, lambda state: state[..., :4], 0.3)
    record = cg.Observations(times[:STEPS], history[-STEPS:, 0, :4])
    runs = (setup.filter(name).run(record, setup.prior) for name in setup.filters)
    return torch.stack([moments(posterior) for posterior in runs])


@case
def random_ensemble_smoother_of_tracers(device):
    model, tracers = cg.ShallowWater(points=5), cg.Tracers(0.1)
    times = model.time_step * torch.arange(STEPS, dtype=torch.float64)
    truth = model.simulate(model.initial_state(seeded("cpu")).to(device), times, seeded(device))
    record = cg.simulate_observations(model, truth, times, seeded(device), observe=tracers, count=4)
    method = cg.EnsembleKalmanFilter(model, observe=tracers, size=6, lag=2 * model.time_step)
    return moments(method.run(record, cg.Gaussian.diagonal(truth[0], 0.01)))


@case
def true_flow(device):
    solver = cg.QGSolver(paper_flow(), cg.Modes(40, square=True), 0.001)
    return solver.step(solver.near_rest(seeded("cpu")).to(device)).abs()


def outcome(name, second_device):
    """What is wrong with a case, or nothing. Random draws differ between devices."""
    with second_device.cuda():
        found = CASES[name]("cuda")
        if not found.is_cuda:
            return f"The result is on {found.device}."
        found = found.cpu()
    if name.startswith("random"):
        return None if found.isfinite().all() else "The result is not finite."
    tolerance = 1e-7 if found.dtype == torch.float64 else 1e-4
    expected = CASES[name]("cpu")
    miss = (found - expected).abs().max() / expected.abs().max()
    return None if miss < tolerance else f"The result is {miss:g} from the CPU's."


def main():
    sys.path.append(sys.argv[1])
    import second_device

    warnings.simplefilter("ignore")
    for name in sys.argv[3:] or CASES:
        try:
            fault = outcome(name, second_device)
        except Exception:
            fault = traceback.format_exc(-4)
        print(json.dumps([name, fault]), flush=True)


if __name__ == "__main__":
    main()
