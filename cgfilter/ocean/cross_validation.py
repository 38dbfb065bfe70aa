"""Predicting drifters that were left out from the others, to score and to tune."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from cgfilter.core.backward import walk_back
from cgfilter.core.errors import InputError
from cgfilter.core.gaussian import Distribution, Marginal
from cgfilter.filters.one_step import OneStepCGDA, record_tape
from cgfilter.io.tracks.cells import as_dates
from cgfilter.ocean.legs import Legs
from cgfilter.ocean.model import DrifterLSM
from cgfilter.ocean.sea import OceanCalibration
from cgfilter.ocean.survey import Survey

INFLATIONS = (1.0, 3.0, 10.0, 30.0, 100.0)
_TRIAL_STEPS = 96
_LEAST_GAIN = 0.01  # of the score: less may be chance, and would only widen the error bars
_ONE_BY_ONE = 8  # tracers, up to which each is left out in turn
_HELD_SHARE = 5


def choose_folds(legs: Legs, holdout: int, generator: np.random.Generator) -> list[np.ndarray]:
    """The groups of tracers that are left out, one group at a time."""
    tracers = generator.permutation(np.unique(legs.tracer))
    if holdout >= len(tracers):
        raise InputError(
            f"observations.holdout={holdout} leaves none of the {len(tracers)} usable tracers. "
            "Lower it."
        )
    if holdout or len(tracers) > _ONE_BY_ONE:
        return [tracers[: holdout or -(-len(tracers) // _HELD_SHARE)]]
    return list(tracers[:, None])


def smooth(
    model: DrifterLSM, steps: np.ndarray, advance: Callable[[int], None]
) -> Iterator[tuple[int, Distribution]]:
    """Each step with its posterior given all the model's legs, the last first."""
    method = OneStepCGDA(model, inflation=model.inflation)
    tape = record_tape(method, model.observations(), model.prior, len(steps) + 1)
    for found, _ in walk_back(tape, smooth=True):
        assert found is not None
        if found.index < len(steps):
            advance(1)
            yield int(steps[found.index]), found.distribution


def predict(
    area: Survey,
    calibration: OceanCalibration,
    fold: np.ndarray,
    steps: np.ndarray,
    device: torch.device,
    advance: Callable[[int], None],
) -> pd.DataFrame:
    """The velocities of the tracers in `fold`, and what the other tracers say of them."""
    left_out = np.isin(area.legs.tracer, fold)
    held, others = area.legs[left_out], area.legs[~left_out]
    model = area.model(calibration, others, device, steps)
    compass = area.plane.to_compass(held.middle)
    predicted, variance, average = (np.full((len(held), 2), np.nan) for _ in range(3))
    for n, belief in smooth(model, steps, advance):
        now, beside = (slice(*np.searchsorted(part.index, [n, n + 1])) for part in (held, others))
        if now.start == now.stop:
            continue
        weights = model.velocity_weights(held.middle[now]) * model.speed
        weights = (torch.tensor(compass[now]).to(weights) @ weights).flatten(0, 1)
        deeper = (model.layers - 1) * weights.shape[1]
        marginal = belief.marginal(torch.nn.functional.pad(weights, (0, deeper)))
        predicted[now] = marginal.mean.reshape(-1, 2).numpy(force=True)
        variance[now] = marginal.variance.reshape(-1, 2).numpy(force=True)
        if beside.start < beside.stop:
            average[now] = (others.chord[beside] / others.duration[beside, None]).mean(0)
    columns = {
        "": np.einsum("nij,nj->ni", compass, held.velocity),
        "_predicted": predicted,
        "_std": np.sqrt(variance + calibration.noise**2 + calibration.unresolved_speed**2),
        "_others": np.einsum("nij,nj->ni", compass, average),
    }
    return pd.DataFrame(
        {
            "id": np.array(area.tracks.ids, dtype=object)[held.tracer],
            "time": as_dates(held.origin + held.index * held.step),
            **{f"{c}{end}": v[:, n] for end, v in columns.items() for n, c in enumerate("uv")},
        }
    )


def with_inflation(
    area: Survey,
    calibration: OceanCalibration,
    generator: np.random.Generator,
    device: torch.device,
    advance: Callable[[int], None],
) -> OceanCalibration:
    """Raise the inflation for as long as that improves the CRPS of tracers that are left out.

    The model takes a tracer's errors as independent from step to step. One that rides in an
    unresolved vortex, or is pushed by the wind, repeats its error, so its legs say less than that.
    """
    busy, counts = np.unique(area.legs.index, return_counts=True)
    first = np.convolve(counts, np.ones(min(_TRIAL_STEPS, len(busy))), "valid").argmax()
    steps = busy[first : first + _TRIAL_STEPS]
    area = replace(area, legs=area.legs[np.isin(area.legs.index, steps)])
    tracers = generator.permutation(np.unique(area.legs.tracer))
    fold, best = tracers[: (len(tracers) + 1) // 3], np.inf
    for done, inflation in enumerate(INFLATIONS if len(fold) else ()):
        trial = replace(calibration, inflation=inflation)
        score = _crps(predict(area, trial, fold, steps, device, lambda _: None))
        if score > (1 - _LEAST_GAIN) * best:
            advance(len(INFLATIONS) - done)
            break
        calibration, best = trial, score
        advance(1)
    return calibration


def _crps(held: pd.DataFrame) -> float:
    observed, mean, deviation = (
        torch.tensor(held[[f"u{ending}", f"v{ending}"]].to_numpy().ravel(), device="cpu")
        for ending in ("", "_predicted", "_std")
    )
    return float(Marginal(mean[None], deviation[None]).crps(observed).mean())
