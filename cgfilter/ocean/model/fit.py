"""A sea's covariance from its tracks, by how well legs are predicted from other buoys."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from cgfilter.ocean.inputs.legs import Legs
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model import local
from cgfilter.ocean.model.covariance import SeaCovariance, Tails
from cgfilter.ocean.model.neighbours import NEIGHBOURS, Neighbours
from cgfilter.ocean.model.parts import Eddies, Oscillation, Part, Slip
from cgfilter.ocean.model.sites import Sites
from cgfilter.ocean.products.skill import NINETY

_HOUR = 3600.0
_FEW_NEIGHBOURS, _BATCH = 32, 36
_SAMPLES, _SAMPLE_STEPS = 8, 72  # of scattered legs in each round, and the time that each spans
_FOLDS, _TARGETS = 24, 300
_MOST_LEGS = 100_000  # a longer record is fitted on stretches of it
_MOST_KINDS = 24
_RATE = 0.12
# Where the search starts: the speed against the record's, and the time in hours.
_EDDIES = {"large": (0.5, 24), "medium": (0.5, 48), "small": (0.3, 12), "fine": (0.1, 4)}
_TIDES = {"semidiurnal": (0.2, 12.42), "diurnal": (0.1, 23.93)}  # with the period in hours


def rounds(legs: Legs) -> int:
    """The steps of the search. A small record has little to teach."""
    return min(280, 30 + len(legs) // 8)


def fit_covariance(
    area: Survey,
    legs: Legs,
    generator: np.random.Generator,
    device: torch.device,
    advance: Callable[[int], None],
) -> SeaCovariance:
    """Stochastic gradient ascent of the Student likelihood of legs whose buoys are hidden.

    Each leg is weighted by its predicted error, so that hard cases count as they do in an rms.
    Neighbours cancel what is much wider than their spacing, so that alone would let a fit buy small
    scales with huge amplitudes at large ones, which show away from the buoys. The joint likelihood
    of legs that are scattered over the region and a few days is therefore added.
    """
    total, legs = rounds(legs), _stretches(legs)
    search = _Search(area, legs)
    targets, few, many = _cases(legs, generator)
    sites = area.leg_sites(legs, search.kinds, device)
    velocity = torch.tensor(legs.velocity - legs.velocity.mean(0), device=device)

    def misses(sea: SeaCovariance, near: np.ndarray) -> tuple[Tensor, Tensor]:
        """Of a batch of legs, each predicted from the legs `near` it; and the variances."""
        chosen = generator.integers(len(targets), size=_BATCH)
        seen, held = near[chosen], targets[chosen, None]
        found = local.predict(sea, sites[seen], velocity[seen], velocity[seen], sites[held])
        variance = found.covariance.diagonal(dim1=-2, dim2=-1).clamp(min=1e-6 * search.speed**2)
        return (found.mean - velocity[held])[:, 0], (variance * found.scale[..., None])[:, 0]

    search.sea()
    optimiser = torch.optim.Adam(search.offsets.values(), betas=(0.9, 0.98))
    with torch.enable_grad():
        for done in range(total):
            sea, freedom = search.sea(), 2 + search.positive("freedom", 4.5)
            miss, variance = misses(sea, few)
            surprise = (freedom / 2 + 1) * torch.log1p((miss**2 / variance).sum(1) / freedom)
            weight = variance.detach().mean(1).sqrt()
            loss = (surprise + variance.log().sum(1) / 2) @ weight / weight.sum()
            prior = sum(offset.square().sum() for offset in search.offsets.values())
            loss = loss + prior * max(2e-4, 1.3 / len(legs))
            sample = _scattered_legs(legs, generator)
            loss = loss + _joint_surprise(sea, sites[sample], velocity[sample])
            optimiser.param_groups[0]["lr"] = _RATE * (1.025 - done / total)
            optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(search.offsets.values(), 1.0)
            optimiser.step()
            advance(1)
    search.offsets = {name: offset.detach() for name, offset in search.offsets.items()}
    sea = search.sea()
    batches = (misses(sea, many) for _ in range(total // 6))
    scores = torch.cat([miss**2 / variance for miss, variance in batches])
    # Errors are reported as standard deviations whose Gaussian 90% interval holds about 90% of new
    # buoys. It must hold a little more of these, which the fit has seen.
    scale = sea.tails.scale * (scores.quantile(0.92).cpu() / NINETY**2).clamp(min=0.1)
    return replace(sea, tails=sea.tails._replace(scale=scale))


def _scattered_legs(legs: Legs, generator: np.random.Generator) -> np.ndarray:
    """Indices (sample, n) of legs that are within about `_SAMPLE_STEPS` of each other."""
    count = min(_FEW_NEIGHBOURS, len(legs))
    width = np.clip(len(legs) * _SAMPLE_STEPS // len(np.unique(legs.index)), count, len(legs))
    starts = generator.integers(len(legs) - width + 1, size=_SAMPLES)
    return np.stack([start + generator.choice(width, count, replace=False) for start in starts])


def _joint_surprise(sea: SeaCovariance, sites: Sites, velocity: Tensor) -> Tensor:
    """Minus the log-likelihood of each sample (sample, n), for one leg, with heavy tails."""
    root = torch.linalg.cholesky(sea.buoys(sites, sites).double())
    white = torch.linalg.solve_triangular(root, velocity.flatten(1)[..., None], upper=False)
    return 2 * (root.diagonal(dim1=1, dim2=2).log().mean() + 4.5 * (white**2 / 7).log1p().mean())


class _Search:
    """A `SeaCovariance` as offsets from first guesses, which come from the survey's own scales."""

    def __init__(self, area: Survey, legs: Legs) -> None:
        self.offsets: dict[str, Tensor] = {}
        rms, spread = np.sqrt(np.mean(legs.velocity**2)), np.sqrt(legs.velocity.var(0).mean())
        self.speed = max(float(spread), float(rms) / 20, 1e-6)
        self._step, self._slow = legs.step, max(1.0, legs.step / (3 * _HOUR))
        self._extent = max(float(np.sqrt(legs.middle.var(0).sum())), 10.0)
        at_once = KDTree(np.column_stack([legs.middle, legs.index * 100 * self._extent]))
        third = np.median(at_once.query(at_once.data[::7], [4])[0])
        self._spacing = float(np.clip(third, self._extent / 1e3, self._extent / 2))
        self._coriolis = abs(float(area.coriolis(legs.middle.mean(0, keepdims=True))[0]))
        names, counts = np.unique(area.types[legs.tracer], return_counts=True)
        common = np.argsort(-counts, kind="stable")[: _MOST_KINDS if len(names) > 1 else 0]
        self.kinds = [str(name) for name in names[common]]
        self._shares = torch.tensor(counts[common] / len(legs), device="cpu")

    def offset(self, name: str, *shape: int) -> Tensor:
        if name not in self.offsets:
            zeros = torch.zeros(shape, dtype=torch.float64, device="cpu")
            self.offsets[name] = zeros.requires_grad_()
        return self.offsets[name]

    def positive(self, name: str, guess: float, *shape: int) -> Tensor:
        return guess * self.offset(name, *shape).exp()

    def share(self, name: str, guess: float) -> Tensor:
        return (self.offset(name) + math.log(guess / (1 - guess))).sigmoid()

    def sea(self) -> SeaCovariance:
        self.offset("freedom")
        scales = self.positive("kinds", 1.0, len(self.kinds))
        unknown = scales.square().mean().sqrt()[None] if self.kinds else scales.new_ones(1)
        return SeaCovariance(
            list(self._parts()),
            self.positive("own speed", 0.05 * self.speed),
            self.positive("own time", 6 * _HOUR * self._slow),
            self.positive("noise", 0.03 * self.speed),
            self.kinds,
            torch.cat([scales, unknown]),
            Tails(
                0.1 + self.positive("gain", 0.3, 2),
                self.positive("threshold", 8.0, 2),
                self.share("locality", 0.5),
                self.share("power", 0.75),
                self.positive("scale", 1.0),
            ),
        )

    def _parts(self) -> Iterator[Part]:
        def scales(
            name: str, speed: float, length: float, hours: float
        ) -> tuple[str, Tensor, Tensor, Tensor, Tensor]:
            return (
                name,
                self.positive(f"{name} speed", speed * self.speed),
                self.positive(f"{name} length", length),
                self.positive(f"{name} time", hours * _HOUR * self._slow),
                self.offset(f"{name} stretch", 2) / 2,
            )

        lengths = np.geomspace(max(4 * self._extent, 30 * self._spacing), self._spacing / 2, 4)
        for (name, (speed, hours)), length in zip(_EDDIES.items(), lengths.tolist(), strict=True):
            yield Eddies(*scales(name, speed, length, hours), self.share(f"{name} divergent", 0.27))
        # An oscillation that the steps cannot follow would only stand in for another part.
        wide = max(self._extent, 10 * self._spacing)
        if 0 < self._coriolis * self._step < math.pi:
            clockwise = torch.ones((), dtype=torch.float64, device="cpu")
            yield Oscillation(*scales("inertial", 0.3, wide, 48), clockwise, None)
        for name, (speed, period) in _TIDES.items():
            if 2 * self._step < period * _HOUR:
                rotary, frequency = self.offset(f"{name} rotary").tanh(), 2 * math.pi / period
                yield Oscillation(*scales(name, speed, wide, 72), rotary, frequency / _HOUR)
        if self.kinds:
            loading = 3 * self.offset("loading", len(self.kinds))
            loading = loading + 0.3 * self._shares.new_ones(len(self.kinds)).cumsum(0).cos()
            yield Slip(*scales("slip", 0.15, wide, 12), loading - loading @ self._shares)


def _stretches(legs: Legs) -> Legs:
    """At most about `_MOST_LEGS`, in eight stretches from all parts of the record."""
    return legs[np.arange(len(legs)) % max(1, len(legs) // 8) < _MOST_LEGS // 8]


def _cases(legs: Legs, generator: np.random.Generator) -> list[np.ndarray]:
    """Legs to predict (case,), with a few neighbours (case, n) for each, and with the full set."""
    folds = []
    for fold in range(_FOLDS):
        hide = _gap if fold % 12 == 11 else _scattered if fold % 2 else _cluster
        hidden = hide(legs, generator)
        if hidden.any() and not hidden.all():
            held = generator.choice(np.flatnonzero(hidden), min(_TARGETS, len(legs)))
            search, where = Neighbours(legs, np.flatnonzero(~hidden)), legs.middle[held, None]
            counts = (_FEW_NEIGHBOURS, NEIGHBOURS)
            folds.append([held, *(search.of(where, legs.time[held], n) for n in counts)])
    # In a small record, folds that leave few legs would cut the neighbours of all the others.
    count = int(np.median([many.shape[1] for *_, many in folds]))
    targets, *near = zip(*(fold for fold in folds if fold[-1].shape[1] >= count), strict=True)
    return [np.concatenate(targets), *(np.vstack([r[:, :count] for r in rows]) for rows in near)]


def _scattered(legs: Legs, generator: np.random.Generator) -> np.ndarray:
    tracers = np.unique(legs.tracer)
    return np.isin(legs.tracer, generator.permutation(tracers)[: max(1, len(tracers) // 8)])


def _cluster(legs: Legs, generator: np.random.Generator) -> np.ndarray:
    """A buoy and its companions. Tight clusters would leave the large scales unconstrained."""
    one = legs[legs.tracer == generator.choice(legs.tracer)]
    beside = np.searchsorted(one.index, legs.index).clip(max=len(one) - 1)
    together = one.index[beside] == legs.index
    distance = np.hypot(*(legs.middle - one.middle[beside])[together].T)
    tracers, which = np.unique(legs.tracer[together], return_inverse=True)
    order = np.argsort(np.bincount(which, distance) / np.bincount(which))
    count = max(1, int(len(tracers) * generator.uniform(0.03, 0.2)))
    return np.isin(legs.tracer, tracers[order[:count]])


def _gap(legs: Legs, generator: np.random.Generator) -> np.ndarray:
    """Every buoy for a few steps at a time, which teaches the time scales."""
    return (legs.index + generator.integers(36)) % 36 < 6
