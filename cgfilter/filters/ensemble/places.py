"""Where the variables and the observations are, so that a taper can be put on their distances.

A *place* is a point of a Euclidean space. A coordinate that wraps becomes a circle in it, so a
Gaussian of the distance is a valid correlation at any width.
"""

import math
from collections.abc import Callable, Sequence

import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor

from cgfilter.core.tensors import normal, seeded, to_real
from cgfilter.models.observing import TracerObserver

_PROBES = 16  # random perturbations, from which all observations are placed at once
_SIGNIFICANT = 4.5  # standard errors; few among a million pairs reach it by chance
_CLEAR_CORRELATION = 0.8  # which counts however short the history is
_MOST_CORRELATION = 1 - 1e-9  # since the graph takes an edge of length 0 for none
_MOST_SAMPLES = 4000  # of a history, for its correlations
_WIDEST = 1e3  # times the largest distance: a taper that does nothing
_CENTRES = 32  # places, about, over which the share under a taper is averaged
_BISECTIONS = 20
_LEAST_LOG = -30  # of a taper; below it the sums would be of slow, denormal numbers


def tracer_periods(tracers: TracerObserver) -> tuple[float, ...]:
    """The length over which each coordinate of some tracers wraps; infinite between walls."""
    return tuple(tracers.extent.masked_fill(tracers.walled, math.inf).tolist())


def embedded(positions: Tensor, periods: Sequence[float]) -> Tensor:
    """The places of `positions`, (point, dimensions)."""
    axes = []
    for coordinate, period in zip(positions.unbind(-1), periods, strict=True):
        if math.isinf(period):
            axes.append(coordinate)
        else:
            radius = period / (2 * math.pi)
            axes += [radius * (coordinate / radius).cos(), radius * (coordinate / radius).sin()]
    return torch.stack(axes, -1)


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """Between places (..., m, k) and (..., n, k); (..., m, n)."""
    lengths = left.square().sum(-1)[..., :, None] + right.square().sum(-1)[..., None, :]
    return lengths.sub_(left @ right.mT, alpha=2).clamp_(min=0)


def locate(
    observe: Callable[[Tensor], Tensor], members: Tensor, places: Tensor
) -> tuple[Tensor, Tensor]:
    """Where each observed value is, from what it depends on.

    Its place is the mean of the variables' places p, weighed by its squared sensitivity h to each.
    For random signs z that is E[(h . p z)(h . z)] / E[(h . z)^2], so a few dozen calls of `observe`
    place all the values, whatever their number, and it need not be differentiable by PyTorch.

    Args:
        observe: From real states (member, variable) to real values (member, value).
        members: Typical states.
        places: Of the variables, (variable, k).

    Returns:
        The places (value, k), and the rms distance of what each value depends on, (value,).
        That is infinite for one that no small change moves, such as a rounded one.
    """
    states = members[torch.arange(_PROBES, device=members.device) % len(members)]
    scale = members.std(0)
    # The step of a central difference that balances truncation against rounding.
    scale = torch.where(scale > 0, scale, 1.0) * torch.finfo(members.dtype).eps ** (1 / 3)
    nudges = normal(states.shape, states, seeded(states, "locate")).sign() * scale
    centre = places.mean(0)
    extent = float((places - centre).abs().max()) or 1.0

    def response(weights: Tensor) -> Tensor:
        change = nudges * weights.to(nudges)
        return (observe(states + change) - observe(states - change)).to("cpu").double().nan_to_num()

    plain = response(torch.ones_like(places[:, 0]))  # h . z
    axes = ((places - centre) / extent).T
    weighted = torch.stack([response(axis) for axis in axes], -1)  # h . p z
    power = plain.square().sum(0).clamp(min=torch.finfo(plain.dtype).tiny)[:, None]
    found = (weighted * plain[..., None]).sum(0) / power
    scatter = (weighted - found * plain[..., None]).square().sum(0) / power
    extents = torch.where(plain.any(0), extent * scatter.sum(-1).sqrt(), math.inf)
    return centre + extent * found, extents


def places_from_history(history: Tensor) -> Tensor:
    """Places at which the variables that move together in a history are close.

    Two variables are joined if one is significantly correlated with the other or with its change,
    by an edge of length sqrt(1 / r^2 - 1). Distances are the shortest paths, and the places are
    their classical multidimensional scaling. Modes that are independent end up all equally far.

    Args:
        history: Real or complex, (time, batch, size).

    Returns:
        (size, k), in float64 on the host.
    """
    steps, batch = len(history) - 1, history.shape[1]
    stride = math.ceil(steps * batch / _MOST_SAMPLES)
    precision = torch.complex128 if history.is_complex() else torch.float64
    before, after = (part[::stride].to("cpu", precision) for part in (history[:-1], history[1:]))
    state, change = _standardised(before), _standardised(after - before)
    strength = torch.maximum(_correlation(state, state), _correlation(change, state))
    strength = torch.maximum(strength, strength.T).clamp(max=_MOST_CORRELATION)
    lengths = torch.where(strength > 0, (strength**-2 - 1).sqrt(), 0)
    paths = torch.from_numpy(shortest_path(lengths.numpy(), directed=False))
    unconnected = 2 * max(float(paths.nan_to_num(posinf=0).max()), 1.0)  # farther than any path
    squares = paths.nan_to_num(posinf=unconnected).square()
    # Double centring turns squared distances into inner products.
    gram = (squares.mean(0) + squares.mean(1)[:, None] - squares.mean() - squares) / 2
    values, vectors = torch.linalg.eigh(gram)
    places: Tensor = vectors * values.clamp(min=0).sqrt()
    return places


def _standardised(series: Tensor) -> Tensor:
    anomalies = series - series.mean((0, 1))
    return (anomalies / anomalies.abs().square().mean((0, 1)).sqrt()).nan_to_num(0, 0, 0)


def _correlation(left: Tensor, right: Tensor) -> Tensor:
    """Its size between standardised (time, batch, size); 0 where it is not significant."""
    samples = len(left) * left.shape[1]
    correlation = (left.flatten(0, 1).T @ right.flatten(0, 1).conj()).abs() / samples
    # Bartlett's formula: the variance of a spurious correlation is the mean product of the spectra.
    spectra = [to_real(torch.fft.fft(s, dim=0, norm="ortho")[..., None]) for s in (left, right)]
    first, second = (spectrum.square().sum(-1).mean(1) for spectrum in spectra)
    standard_error = (first.T @ second / (len(left) * samples)).sqrt()
    threshold = (_SIGNIFICANT * standard_error).clamp(max=_CLEAR_CORRELATION)
    return torch.where(correlation > threshold, correlation, 0)


def first_width(places: Tensor, values: int, members: int) -> float:
    """The width of a taper under which there are about as many observed values as members.

    An ensemble can fit no more than that. With fewer `values` than `members` it is very wide.
    """
    some = places[:: math.ceil(len(places) / _CENTRES)]
    squares = squared_distances(some - places.mean(0), places - places.mean(0))
    high = _WIDEST * (math.sqrt(float(squares.max())) or 1.0)
    low = high / _WIDEST**3
    wanted = -math.expm1(-members / values)  # about members / values, but always below 1
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        taper = (squares / (-2 * middle**2)).clamp_(min=_LEAST_LOG).exp_()
        share = float(taper.mean())
        low, high = (middle, high) if share < wanted else (low, middle)
    return high
