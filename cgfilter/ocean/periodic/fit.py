"""The calibration of a periodic sea, by the filter's exact likelihood."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypedDict

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.gaussian import Marginal
from cgfilter.filters.one_step import OneStepCGDA
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.flow import Points
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.periodic.model import DrifterLSM
from cgfilter.ocean.periodic.posterior import PeriodicFlow
from cgfilter.qg.calibration import Calibration

# The search. Each evaluation runs the filter, so the problem that is fitted is kept small.
MOST_EVALUATIONS = 25
_TOLERANCE = 2e-4  # a change in the loss per leg, or in the offsets, that ends the search
_STEPS = 64  # at most
_TRACERS = 64  # at most, in each step
_RADIUS = 8  # the largest wavenumber
_WIDEST_STRIDE = 6  # between the steps that are kept
_PARTS = 4  # of the record, from each of which as many steps are taken

# The priors: standard deviations of the parameters' logarithms.
_PRIOR_WIDTH = 1.5
_PRIOR_WIDTHS = {"slope": 0.5}  # the exceptions
_REACH = 5.0  # prior widths, beyond which the search cannot stray

# The first guesses, on which the priors are centred.
_LEAST_SPEED = 1e-6  # m/s: a guess must have a logarithm
_SPEED_RANGE = 10  # the tracers' speed over the least guess of either of its parts
_CURRENT_STEPS = 24  # the uniform current's decorrelation time
_EDDY_STEPS = 48  # the eddies'
_EDDIES_ACROSS = 20  # the box's side over the eddies' length
_SLOPE = 3  # of their spectrum
_NOISE_SHARE = 1 / 4  # of the speed that the tracers do not have in common
_UNRESOLVED_SHARE = 1 / 2  # likewise

# The choice of the inflation.
_INFLATIONS = (1.0, 3.0, 10.0, 30.0, 100.0)
_TRIAL_STEPS = 96  # in a row, on which they are scored
_LEAST_GAIN = 0.01  # of the score: less may be sampling error, and would only widen the error bars


class KnownEddies(TypedDict, total=False):
    """The fields of an `OceanCalibration` that gridded output settles."""

    flow: Calibration
    box: float
    centre: tuple[float, float]


def fit_periodic(
    survey: Survey,
    legs: BuoyLegs,
    known: KnownEddies,
    generator: np.random.Generator,
    device: torch.device,
    advance: Callable[[int], None],
) -> OceanCalibration:
    """The most probable parameters, given `legs` and the fields that are `known`.

    Their logarithms have wide Gaussian priors about first guesses. That matters only for what the
    tracks leave open, such as the spectrum under two buoys. With offsets z, L-BFGS minimises

        (|z|^2 / 2 - log p(legs | theta)) / number of legs,   theta = guess exp(width z),

    where the z in theta is softly bounded by `_REACH`.

    Args:
        survey: The box, the layers and the modes.
        legs: Those that may be fitted to.
        known: What is not fitted.
        generator: Chooses among the tracers, if there are too many.
        device: Where the filter runs.
        advance: Is told of the evaluations, `MOST_EVALUATIONS` in all.

    Returns:
        The calibration, with an inflation of 1.
    """
    legs = _thinned(legs).at_most(_TRACERS, generator)
    guesses = _first_guesses(legs, survey.box, eddies="flow" not in known)
    if "flow" not in known:
        ocean = replace(survey.ocean, radius=min(survey.ocean.radius, _RADIUS))
        survey = replace(survey, ocean=ocean)
    offsets = torch.zeros(len(guesses), dtype=torch.float64, device="cpu", requires_grad=True)

    def values() -> dict[str, Tensor]:
        bounded = _REACH * torch.tanh(offsets / _REACH)
        return {
            name: guess * torch.exp(_PRIOR_WIDTHS.get(name, _PRIOR_WIDTH) * offset)
            for (name, guess), offset in zip(guesses.items(), bounded, strict=True)
        }

    search = torch.optim.LBFGS(
        [offsets],
        max_iter=MOST_EVALUATIONS,
        max_eval=MOST_EVALUATIONS,
        tolerance_change=_TOLERANCE,
        line_search_fn="strong_wolfe",
    )

    def loss() -> Tensor:
        search.zero_grad()
        calibration = OceanCalibration(
            **values(), **known, inflation=1.0, covariance=None, response=None, output=None
        )
        model = DrifterLSM(survey, calibration, legs, np.unique(legs.index), device)
        evidence = OneStepCGDA(model).log_likelihood(model.record.observations(), model.prior)
        value = (offsets.square().sum() / 2 - evidence.cpu()) / len(legs)
        value.backward()
        advance(1)
        return value.detach()

    search.step(loss)
    advance(MOST_EVALUATIONS - search.state[offsets]["func_evals"])
    fitted = {name: value.item() for name, value in values().items()}
    return OceanCalibration(
        **fitted, **known, inflation=1.0, covariance=None, response=None, output=None
    )


def with_inflation(
    area: Survey,
    calibration: OceanCalibration,
    legs: BuoyLegs,
    generator: np.random.Generator,
    device: torch.device,
) -> OceanCalibration:
    """Raise the inflation for as long as that improves the CRPS of tracers that are left out.

    The model takes a tracer's errors as independent from step to step. One that rides in an
    unresolved vortex, or is pushed by the wind, repeats its error, so its legs say less than that.
    """
    # The trial is on the run of steps that holds the most legs, with a third of the tracers out.
    busy, counts = np.unique(legs.index, return_counts=True)
    legs_in_run = np.convolve(counts, np.ones(min(_TRIAL_STEPS, len(busy))), "valid")
    first = legs_in_run.argmax()
    legs = legs[np.isin(legs.index, busy[first : first + _TRIAL_STEPS])]
    tracers = generator.permutation(np.unique(legs.tracer))
    out = np.isin(legs.tracer, tracers[: (len(tracers) + 1) // 3])
    if not out.any():
        return calibration
    best = np.inf
    for inflation in _INFLATIONS:
        trial = replace(calibration, inflation=inflation)
        found = PeriodicFlow(area, trial, legs[~out], device).buoys(Points.of(area, legs[out]))
        observed, mean, variance = (
            torch.tensor(values.ravel(), device="cpu")
            for values in (legs[out].velocity, found.mean, found.covariance.diagonal(0, 1, 2))
        )
        score = float(Marginal(mean[None], variance.sqrt()[None]).crps(observed).mean())
        if score > (1 - _LEAST_GAIN) * best:
            break
        calibration, best = trial, score
    return calibration


def _thinned(legs: BuoyLegs) -> BuoyLegs:
    """At most `_STEPS` steps, from all parts of the record.

    Real tracks are smoother from one step to the next than the model's flow. Fitted to every step
    of a long record, it would explain that by small frozen eddies.
    """
    busy = np.unique(legs.index)
    stride = min(_WIDEST_STRIDE, math.ceil(len(busy) / _STEPS))
    parts = np.array_split(busy[::stride], _PARTS)
    kept = np.concatenate([part[: _STEPS // _PARTS] for part in parts])
    return legs[np.isin(legs.index, kept)]


def _first_guesses(legs: BuoyLegs, box: float, *, eddies: bool) -> dict[str, float]:
    """From how much of the velocity the tracers have in common, and how much they do not."""
    _, step, counts = np.unique(legs.index, return_inverse=True, return_counts=True)
    sums = np.stack([np.bincount(step, component) for component in legs.velocity.T], -1)
    common = (sums / counts[:, None])[step]  # (leg, 2): the mean velocity in its step
    speed = max(float(np.sqrt(np.mean(legs.velocity**2))), _LEAST_SPEED)
    shared, own = (
        max(float(np.sqrt(np.mean(part**2))), speed / _SPEED_RANGE)
        for part in (common, legs.velocity - common)
    )
    guesses = {
        "current_speed": shared,
        "current_time": _CURRENT_STEPS * legs.step,
        "noise": _NOISE_SHARE * own,
        "unresolved_speed": _UNRESOLVED_SHARE * own,
    }
    spectrum = {
        "eddy_speed": own,
        "eddy_length": box / _EDDIES_ACROSS,
        "eddy_time": _EDDY_STEPS * legs.step,
        "slope": _SLOPE,
    }
    return guesses | spectrum if eddies else guesses
