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

_SAMPLES = 400
_SHOCK_TIME = 1.0  # in decorrelation times: how long the pull of the unresolved modes lasts
_FORGETTING = 0.3  # in decorrelation rates: how fast the top layer draws the others into step
_DAMPING = 0.8  # of the edge's decorrelation rate
_STIRRING = 0.05  # of the flow's decorrelation rate
_LATENCY = 0.1  # decorrelation times that an observation may wait for its analysis
_RIDE = 2.0  # sweeping times over which a tracer's unresolved motion is added up
_TURN = 0.65  # radians that the smallest wave is swept through in one step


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
    width = 0.3 + 0.03 * radius[:, None]
    distance = ((radius[:, None] - radius) / width) ** 2 + ((angle[:, None] - angle) / 0.35) ** 2
    weights = like((-distance / 2).softmax(-1), blocks).to(blocks.dtype)
    return (weights @ blocks.flatten(1)).view_as(blocks)


def first_guess(model: LinearEigenmodeLSM) -> ForecastErrors:
    """Errors that grow to the climate's size in its decorrelation time, and an eddy viscosity."""
    climate = model.stationary()
    covariance, mean = 2 * climate.matrix.packed().data, climate.mean.view(model.layers, -1)
    decay = model.gamma.mean(-1)
    k_squared = model.modes.k_squared.to(decay)
    viscosity = decay.median() * k_squared / k_squared.max()
    damping = -viscosity[:, None, None] * linalg.identity(covariance)
    closure = torch.cat([damping, -damping @ mean.T[..., None]], -1)
    growth = 2 * decay[:, None, None] * covariance
    power = 2 * (k_squared * covariance[:, 0, 0].real).sum()
    fastest = float(power.sqrt()) * model.modes.radius  # the rms speed, at the largest wavenumber
    return ForecastErrors(
        closure, 0.01 * growth, decay[:, None].repeat(1, 2), growth, 0.3 / fastest
    )


def subgrid_errors(model: LinearEigenmodeLSM, flow: QGFlow) -> ForecastErrors:
    """What the unresolved modes do, judged from the climate at the edge of the resolved ones.

    They damp the smallest scales, unless the flow has a measured damping. At a like rate they force
    the potential vorticity at random, with the k^4 spectrum of backscatter and a cusp at the edge.
    A faint noise shaped like the whole climate stands for every other error.
    """
    modes, climate, scales = model.modes, model.host_climate(), model.scales
    size, rim = (modes.k_squared / modes.k_squared.max()).sqrt()[:, None, None], edge(modes)
    rate = float(model.gamma.detach().cpu()[rim].mean())
    damping = _DAMPING * rate
    if flow.damping is not None:
        rings = rings_of(modes)[rim].clamp(max=flow.damping.shape[1] - 1)
        damping, rate = 0.0, max(float(flow.damping.detach().cpu()[0, rings].mean()), 0.0)
    closure = torch.nn.functional.pad(-damping * size**6 * linalg.identity(climate), (0, 1))
    vorticity = flow.vorticity_operator(modes).detach().to(climate.dtype)
    inverse = torch.linalg.inv(vorticity)
    forcing = linalg.sandwich(vorticity, climate)[rim].mean(0).real.to(climate.dtype)
    backscatter = linalg.sandwich(inverse, forcing * size**4 * (1 + 3 * size**3) / 4)
    noise = rate * backscatter + _STIRRING * scales.decay * climate
    # Waves along the bottom's slopes are stepped explicitly too, and are fastest at large scales.
    slope = modes.mean_square(flow.topography.on(modes).detach() * modes.k_squared.sqrt()).sqrt()
    waves = float(slope * (inverse[:, -1, -1].abs() * modes.k_squared.sqrt()).max())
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
    """Regress what one step of the bare truncated model misses on the state's anomaly."""
    errors, gaps = forecast.errors, observations.times.diff()
    dt = float(gaps.median())
    starts = ((gaps - dt).abs() < 0.01 * dt).nonzero()[:, 0]
    starts = starts[:: max(1, len(starts) // _SAMPLES)]
    bare = Forecast(forecast.flow, model.modes, replace(errors, closure=0 * errors.closure))
    forecasts = [bare.over(dt, truth).advance(to_real(part)) for part in truth[starts].split(50)]
    mean = like(model.stationary().mean, truth)
    missed, anomaly = (
        series.unflatten(-1, (model.layers, -1))
        for series in (
            (truth[starts + 1] - to_complex(torch.cat(forecasts))) / dt,
            truth[starts] - mean,
        )
    )
    gram, cross = (pooled(moments(a, anomaly), model.modes) for a in (anomaly, missed))
    operator = cross @ torch.linalg.pinv(gram, hermitian=True)
    rest = missed - torch.einsum("kij,tjk->tik", operator, anomaly)
    lasting = _SHOCK_TIME / float(model.gamma.median())
    closure = torch.cat([operator, -operator @ mean.view(model.layers, -1).T[..., None]], -1)
    return replace(
        errors, closure=closure, model_noise=pooled(moments(rest, rest), model.modes) * lasting
    )


def fit_diffusion(model: LinearEigenmodeLSM, observations: Observations, truth: Tensor) -> float:
    """The rate at which the tracers stray from the resolved flow, beyond their own noise.

    The unresolved flow lasts, so it shows in a run of steps far more than in one.
    """
    steps = split_steps(observations.times.tolist(), like(observations.values, truth))
    run = min(math.ceil(_RIDE / (model.scales.sweeping * steps[0].dt)), len(steps))
    tracers, size = model.tracers, model.network.split(steps[0].before)[0][1].shape[-1]
    if not size or tracers.position_error:  # which would pass for straying
        return 0.0
    misses = truth.real.new_empty(len(steps) - len(steps) % run, size)
    for n, step in enumerate(steps[: len(misses)]):  # whitened, and 0 where a fix is missing
        misses[n] = model.discretise(step, truth[n]).residual(to_real(truth[n]))[:size]
    ratio = misses.view(-1, run, size).sum(1).square().sum() / misses.count_nonzero().clamp(min=1)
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
    steps = steps[:: max(1, len(steps) // 16)]
    dt = sum(step.dt for step in steps) / len(steps)
    held, inflated = Blocks(like(covariance / 2, misses)), []
    for step in steps:
        transition = Inflated(method.discretise(step, misses, MATRIX_FREE), step, method.inflation)
        inflated.append(held_information(method.covariance, held, transition, step).data)
    information = like(torch.stack(inflated).mean(0), covariance) / 2
    removed = linalg.clip_positive(covariance - riccati.inform(covariance, information)) / dt
    own = covariance[:, 0, 0].real
    climate = like(model.stationary().variance[: len(model.modes)], own)
    decay = removed[:, 0, 0].real / (2 * torch.maximum(climate - own, 0.1 * own)) + 1e-6 / dt
    least = _FORGETTING * float(model.gamma.median())
    decay = torch.stack([decay, decay.clamp(min=least)], -1)
    growth = removed + (2 * decay[..., None, None] * parts(covariance)[1]).sum(1)
    return replace(errors, decay=like(decay, misses), growth=like(growth, misses))
