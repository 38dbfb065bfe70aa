"""`ForecastErrors`: a first guess, and fits to a stretch whose truth is known."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.kalman import riccati
from cgfilter.core.kalman.scheme import MATRIX_FREE
from cgfilter.core.kalman.step import KalmanFilter
from cgfilter.core.kalman.transition import Inflated
from cgfilter.core.linalg.matrices import Blocks
from cgfilter.core.observations import Observations, split_steps
from cgfilter.core.tensors import like, to_complex, to_real
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow, rings_of
from cgfilter.flows.scales import edge
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.forecast import Forecast, ForecastErrors, parts
from cgfilter.qg.scattered import held_information

# The empirical constants have no units. A *decorrelation time* and a *sweeping time* are as in
# `ensemble_constants.py`.

# Of `pooled`: the deviations of its Gaussian weights.
_RING_WIDTH = 0.3  # in |k|,
_RING_WIDENING = 0.03  # plus this share of |k|
_ARC = 0.35  # radians

# Of `first_guess`.
_FIRST_NOISE = 0.01  # the model noise, as a share of the errors' growth
_FIRST_TURN = 0.3  # radians that the smallest wave is swept through in one step

# Of `subgrid_errors`.
_DAMPING = 0.8  # of the edge's decorrelation rate
_DAMPING_POWER = 6  # of |k|
_CUSP = 3  # the backscatter that the cusp adds at the edge, over that of the k^4 spectrum
_CUSP_POWER = 3  # of |k|, beyond those four
_STIRRING = 0.05  # of the flow's decorrelation rate
_LATENCY = 0.1  # decorrelation times that an observation may wait for its analysis
_TURN = 0.65  # as `_FIRST_TURN`

# Of the fits.
_SAMPLES = 400  # steps, about, in the closure's regression
_FORECASTS_AT_ONCE = 50  # for memory
_SAME_STEP = 0.01  # the share by which a step may differ from the usual one
_FORCING_TIME = 1.0  # decorrelation times for which the forcing by the unresolved modes lasts
_RUN_TIME = 2.0  # sweeping times over which a tracer's unresolved motion is added up
_INFORMATION_SAMPLES = 16  # steps, about, over which the observations' information is averaged
_FORGETTING = 0.3  # in decorrelation rates: how fast the top layer draws the others into step
_LEAST_ROOM = 0.1  # of an error's variance: it counts as at least so far below the climate's
_LEAST_DECAY = 1e-6  # per step, since the covariance divides by the rate


def moments(a: Tensor, b: Tensor) -> Tensor:
    """The time mean of a b^H by mode, from two (time, layer, mode)."""
    return torch.einsum("tik,tjk->kij", a, b.conj()) / len(a)


def pooled(blocks: Tensor, modes: Modes) -> Tensor:
    """Covariances (mode, layer, layer), averaged over neighbouring wavenumbers.

    A short record says little about one mode. The ring is narrow, since spectra are steep, and the
    arc is long. The mirror image in ky counts too: it has the same dynamics.
    """
    radius = modes.k_squared.sqrt()
    angle = torch.atan2(modes.ky.abs().double(), modes.kx.double())
    width = _RING_WIDTH + _RING_WIDENING * radius[:, None]
    across = (radius[:, None] - radius) / width
    along = (angle[:, None] - angle) / _ARC
    weights = (-(across**2 + along**2) / 2).softmax(-1)
    weights = like(weights, blocks).to(blocks.dtype)
    return (weights @ blocks.flatten(1)).view_as(blocks)


def first_guess(model: LinearEigenmodeLSM) -> ForecastErrors:
    """Errors that grow to the climate's size in its decorrelation time, and an eddy viscosity."""
    climate = model.stationary()
    covariance = 2 * climate.matrix.packed().data  # E[psi psi^H], from that of the real parts
    mean = climate.mean.view(model.layers, -1)
    decay = model.gamma.mean(-1)
    k_squared = model.modes.k_squared.to(decay)
    viscosity = decay.median() * k_squared / k_squared.max()
    damping = -viscosity[:, None, None] * linalg.identity(covariance)
    growth = 2 * decay[:, None, None] * covariance  # whose steady state is the climate
    speed_squared = 2 * (k_squared * covariance[:, 0, 0].real).sum()
    sweeping = float(speed_squared.sqrt()) * model.modes.radius
    return ForecastErrors(
        closure=_closure_about(mean, damping),
        model_noise=_FIRST_NOISE * growth,
        decay=decay[:, None].repeat(1, 2),
        growth=growth,
        longest_step=_FIRST_TURN / sweeping,
    )


def _closure_about(mean: Tensor, operator: Tensor) -> Tensor:
    """The closure `operator` (psi - `mean`), from (layer, mode) and (mode, layer, layer)."""
    return torch.cat([operator, -operator @ mean.T[..., None]], -1)


def subgrid_errors(model: LinearEigenmodeLSM, flow: QGFlow) -> ForecastErrors:
    """What the unresolved modes do, judged from the climate at the edge of the resolved ones.

    They damp the smallest scales, unless the flow has a measured damping. At a like rate they force
    the potential vorticity at random, with the k^4 spectrum of backscatter and a cusp at the edge.
    A faint noise shaped like the whole climate stands for every other error.
    """
    modes, climate, scales = model.modes, model.host_climate(), model.scales
    k = modes.k_squared.sqrt()
    relative_k = (modes.k_squared / modes.k_squared.max()).sqrt()[:, None, None]
    at_edge = edge(modes)

    if flow.damping is None:
        rate = float(model.gamma.detach().cpu()[at_edge].mean())
        damping = _DAMPING * rate
    else:
        rings = rings_of(modes)[at_edge].clamp(max=flow.damping.shape[1] - 1)
        rate = max(float(flow.damping.detach().cpu()[0, rings].mean()), 0.0)
        damping = 0.0
    viscosity = -damping * relative_k**_DAMPING_POWER * linalg.identity(climate)
    closure = torch.nn.functional.pad(viscosity, (0, 1))  # with no constant term

    vorticity = flow.vorticity_operator(modes).detach().to(climate.dtype)
    inverse = torch.linalg.inv(vorticity)
    edge_covariance = linalg.sandwich(vorticity, climate)[at_edge].mean(0).real.to(climate.dtype)
    cusp = 1 + _CUSP * relative_k**_CUSP_POWER
    forcing = edge_covariance * relative_k**4 * cusp / (1 + _CUSP)  # of q
    backscatter = linalg.sandwich(inverse, forcing)  # of psi
    noise = rate * backscatter + _STIRRING * scales.decay * climate

    # Waves along the bottom's slopes are stepped explicitly too, and are fastest at large scales.
    slope = modes.mean_square(flow.topography.on(modes).detach() * k).sqrt()
    waves = float(slope * (inverse[:, -1, -1].abs() * k).max())
    return replace(
        first_guess(model),
        closure=closure,
        model_noise=noise,
        longest_step=min(_TURN / max(scales.sweeping, waves), _LATENCY / scales.decay),
        diffusion=scales.diffusion,
        adaptive=True,
    )


def fit_closure(
    model: LinearEigenmodeLSM, forecast: Forecast, observations: Observations, truth: Tensor
) -> ForecastErrors:
    """Regress what one step of the bare truncated model misses on the state's anomaly.

    With r that miss over dt, a the anomaly, and <.> the `pooled` time mean,

        operator = <r a^H> <a a^H>^-1,    model_noise = <e e^H> tau,    e = r - operator a,

    where tau is the time for which e lasts.

    Args:
        model: Its climate gives the mean, and tau.
        forecast: The equations, whose present closure is left out.
        observations: Only their times are used.
        truth: The state at those times, (time, hidden).

    Returns:
        The errors of `forecast`, with that closure and model noise.
    """
    errors, gaps = forecast.errors, observations.times.diff()
    dt = float(gaps.median())
    starts = ((gaps - dt).abs() < _SAME_STEP * dt).nonzero()[:, 0]
    starts = starts[:: max(1, len(starts) // _SAMPLES)]
    before, after = truth[starts], truth[starts + 1]

    bare = Forecast(forecast.flow, model.modes, replace(errors, closure=0 * errors.closure))
    step = bare.over(dt, truth)
    forecasts = torch.cat(
        [step.advance(to_real(part)) for part in before.split(_FORECASTS_AT_ONCE)]
    )
    missed = model.by_layer((after - to_complex(forecasts)) / dt)
    mean = model.by_layer(like(model.stationary().mean, truth))
    anomaly = model.by_layer(before) - mean

    gram = pooled(moments(anomaly, anomaly), model.modes)
    cross = pooled(moments(missed, anomaly), model.modes)
    operator = cross @ torch.linalg.pinv(gram, hermitian=True)
    rest = missed - torch.einsum("kij,tjk->tik", operator, anomaly)
    lifetime = _FORCING_TIME / float(model.gamma.median())
    model_noise = pooled(moments(rest, rest), model.modes) * lifetime
    return replace(errors, closure=_closure_about(mean, operator), model_noise=model_noise)


def fit_diffusion(model: LinearEigenmodeLSM, observations: Observations, truth: Tensor) -> float:
    """The rate at which the tracers stray from the resolved flow, beyond their own noise.

    The unresolved flow lasts, so it shows in a run of steps far more than in one.
    """
    steps = split_steps(observations.times.tolist(), like(observations.values, truth))
    run = min(math.ceil(_RUN_TIME / (model.scales.sweeping * steps[0].dt)), len(steps))
    (_, positions), *_ = model.network.split(steps[0].before)
    tracers, size = model.tracers, positions.shape[-1]
    if not size or tracers.position_error:  # which would pass for straying
        return 0.0
    misses = truth.real.new_empty(len(steps) - len(steps) % run, size)
    for n, step in enumerate(steps[: len(misses)]):  # whitened, and 0 where a fix is missing
        misses[n] = model.discretise(step, truth[n]).residual(to_real(truth[n]))[:size]
    # The variance of the sums over runs, for each step in them. The noise alone would make it 1.
    run_sums = misses.view(-1, run, size).sum(1)
    ratio = run_sums.square().sum() / misses.count_nonzero().clamp(min=1)
    return max(float(ratio) - 1, 0.0) * float(tracers.noise) ** 2


def matching_errors(
    method: KalmanFilter, errors: ForecastErrors, observations: Observations, misses: Tensor
) -> ForecastErrors:
    """The error model that makes the filter's steady covariance that of `misses` (time, hidden).

    The growth makes up for what the observations remove, and the decay is such that without
    observations the top layer's error would settle at the climate's. The part of the deeper
    layers' error that the top does not show is removed by the dynamics alone.
    """
    model = method.model
    assert isinstance(model, LinearEigenmodeLSM)
    layers = misses.unflatten(-1, (model.layers, -1))
    covariance = pooled(moments(layers, layers), model.modes).to(torch.complex128)
    steps = split_steps(observations.times.tolist(), like(observations.values, misses))
    steps = steps[:: max(1, len(steps) // _INFORMATION_SAMPLES)]
    dt = sum(step.dt for step in steps) / len(steps)

    # The filter works on real parts, which have half the covariance and twice the information.
    held = Blocks(like(covariance / 2, misses))
    of_steps = []
    for step in steps:
        transition = Inflated(method.discretise(step, misses, MATRIX_FREE), step, method.inflation)
        of_steps.append(held_information(method.covariance, held, transition, step).data)
    information = like(torch.stack(of_steps).mean(0), covariance) / 2
    removed = linalg.clip_positive(covariance - riccati.inform(covariance, information)) / dt

    # In the steady state, growth = removed + 2 decay P; and unobserved, growth = 2 decay climate.
    variance = covariance[:, 0, 0].real
    climate = like(model.stationary().variance[: len(model.modes)], variance)
    room = torch.maximum(climate - variance, _LEAST_ROOM * variance)
    top_decay = removed[:, 0, 0].real / (2 * room) + _LEAST_DECAY / dt
    deep_decay = top_decay.clamp(min=_FORGETTING * float(model.gamma.median()))
    decay = torch.stack([top_decay, deep_decay], -1)
    _, by_part = parts(covariance)
    growth = removed + (2 * decay[..., None, None] * by_part).sum(1)
    return replace(errors, decay=like(decay, misses), growth=like(growth, misses))
