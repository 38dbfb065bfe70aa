"""The buoys' response to the wind and a background, by Bayesian generalised least squares."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch

from cgfilter.core.errors import InputError
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey, kind_indices
from cgfilter.ocean.model.constants import REGRESSION
from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.forcing.response import Response, design, terms_of
from cgfilter.ocean.model.kinds import Kinds
from cgfilter.ocean.model.sea import OceanCalibration

_ROWS = 128  # legs whose covariances are built at once, which stay in the processor's cache
_LEAST_SPREAD = 1e-6  # m/s
_LEAST_SIZE = 1e-9  # of a term, so that one that is always zero has a finite prior


def fit_response(
    area: Survey, legs: BuoyLegs, kinds: Kinds, sea: SeaCovariance | None, device: torch.device
) -> Response | None:
    """The posterior of the coefficients b in w = X b + e, where e has the covariance K of `sea`.

    A kind's coefficients are the current's plus a departure of its own. Each coefficient has a
    Gaussian prior about 0, whose variance is estimated too, so a term that does not help shrinks
    away. The posterior's precision is X^T K^-1 X plus the prior's.

    Args:
        area: The survey, with its forcing.
        legs: Those of its legs to fit.
        kinds: Their kinds of buoy.
        sea: Or None for a first guess, which takes the legs as independent.
        device: Where the covariances are computed.

    Returns:
        None if there is no input and no buoy without its drogue, which slips steadily downwind.
    """
    names = area.forcing.names
    if not names and not kinds.undrogued.any():
        return None
    blocks = _blocks(legs)
    legs = legs[np.concatenate(blocks)]
    terms = area.forcing.regressors(legs.middle, legs.time).terms
    count = len(kinds.names)
    # Each kind, and then the current, as the common coefficients plus some of each departure.
    mixing = np.column_stack([np.ones(count + 1), np.eye(count + 1, count) - kinds.shares])
    mixing[-1, 1:] = 0
    kind = kind_indices(area.types, kinds.names)[legs.tracer]
    rows = np.einsum("nk,ncj->nckj", mixing[kind], design(terms)).reshape(len(legs), 2, -1)
    data = np.concatenate([rows, legs.velocity[..., None]], -1)  # [X, w]: (leg, 2, column)

    # The first guess at a coefficient's variance gives its term a small share of the legs' spread.
    spread = max(float(np.sqrt(legs.velocity.var(0).mean())), _LEAST_SPREAD)
    sizes = np.sqrt(np.mean(np.abs(terms) ** 2, 0) / 2).repeat(2) + _LEAST_SIZE
    guess = (REGRESSION.least_effect * spread / sizes) ** 2
    mean, covariance = _posterior(data.reshape(2 * len(legs), -1) / spread, guess)
    if sea is not None:
        # The first fit took the legs as independent. Those that it misses badly get more variance.
        miss = np.hypot(*(legs.velocity - rows @ mean).T)
        excess = np.maximum(miss**2 - (REGRESSION.outlier * np.median(miss)) ** 2, 0)
        edges = np.cumsum([0, *map(len, blocks)])
        white = [
            _whitened(area, legs[a:b], sea, data[a:b], excess[a:b], device)
            for a, b in pairwise(edges)
        ]
        mean, covariance = _posterior(np.concatenate(white), guess)

    size = 2 * terms.shape[1]  # a real and an imaginary part for each term
    to_kinds = np.kron(mixing, np.eye(size)).reshape(count + 1, size, -1)
    of_kinds = to_kinds @ mean
    return Response(
        inputs=names,
        kinds=kinds.names,
        mean=of_kinds,
        covariance=to_kinds @ covariance @ to_kinds.swapaxes(1, 2),
        variance=_variance_of_effects(names, terms, of_kinds),
        lifetime=np.array([driver.variability.time for driver in area.forcing.drivers]),
        coriolis=float(area.coriolis(legs.middle.mean(0, keepdims=True))[0]),
    )


def with_response(
    calibration: OceanCalibration, area: Survey, legs: BuoyLegs, device: torch.device
) -> OceanCalibration:
    """A saved calibration, with a response fitted to `legs` if the survey has inputs new to it.

    Raises:
        InputError: If it was fitted with an input that the survey lacks. Its parts leave out what
            that input explains, so their errors would be too small.
    """
    fitted = calibration.response.inputs if calibration.response else []
    if missing := [name for name in fitted if name not in area.forcing.names]:
        raise InputError(
            f"The calibration was fitted with the {' and the '.join(missing)}. Give that again, or "
            "leave the calibration out."
        )
    if fitted == area.forcing.names or (sea := calibration.covariance) is None:
        return calibration
    kinds = Kinds.of(area, legs, sea.kinds)
    return replace(calibration, response=fit_response(area, legs, kinds, sea, device))


def _variance_of_effects(inputs: list[str], terms: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """(kind, input): of one component of the velocity that each input adds.

    Args:
        inputs: Their names.
        terms: (leg, term), complex.
        mean: (kind, 2 term): the coefficients.
    """
    coefficients = mean.reshape(len(mean), -1, 2) @ np.array([1, 1j])
    belongs = np.array([[term.input == name for term in terms_of(inputs)] for name in inputs], bool)
    effects = np.einsum("nj,kj,ij->nki", terms, coefficients, belongs.reshape(-1, terms.shape[1]))
    return effects.var(0) / 2  # a complex variance is that of both components


def _blocks(legs: BuoyLegs) -> list[np.ndarray]:
    """Indices of legs in stretches of time, which are long enough to count as independent."""
    steps = len(np.unique(legs.index))
    count = int(np.clip(steps // REGRESSION.block_steps, 1, REGRESSION.most_blocks))
    generator = np.random.default_rng(0)
    stretches = np.array_split(np.arange(len(legs)), count)
    return [np.sort(generator.permutation(stretch)[: REGRESSION.block]) for stretch in stretches]


def _whitened(
    area: Survey,
    legs: BuoyLegs,
    sea: SeaCovariance,
    data: np.ndarray,
    excess: np.ndarray,
    device: torch.device,
) -> np.ndarray:
    """L^-1 times `data` (leg, 2, column), where L L^T is the legs' covariance plus `excess`."""
    sites = area.leg_sites(legs, sea.kinds, device)
    rows = [sea.buoys(sites[start : start + _ROWS], sites) for start in range(0, len(legs), _ROWS)]
    covariance = torch.cat(rows).double()
    noise = covariance.new_tensor(excess.repeat(2)) + REGRESSION.nugget * float(sea.variance)
    root = torch.linalg.cholesky(covariance + noise.diag())
    columns = covariance.new_tensor(data).flatten(0, 1)
    return torch.linalg.solve_triangular(root, columns, upper=False).numpy(force=True)


def _posterior(white: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the coefficients, from [X, w] with errors of variance 1.

    The prior variances follow from expectation-maximisation: each is the mean of the expected
    squares of its coefficients, with its `guess` (2 term,) counted as one more. A common
    coefficient has a variance of its own, and the kinds' departures from it share another.
    """
    products = white.T @ white
    information, projection = products[:-1, :-1], products[:-1, -1]
    groups = len(projection) // len(guess)  # the common coefficients, then each kind's departures
    prior = np.tile(guess / REGRESSION.least_effect**2, (groups, 1))  # at first any effect may be
    for _ in range(REGRESSION.iterations):
        # (information + prior^-1)^-1, in a form that stays well conditioned as a variance vanishes.
        root = np.sqrt(prior.ravel())
        scaled = root[:, None] * information * root + np.eye(len(root))
        covariance = root[:, None] * np.linalg.inv(scaled) * root
        mean = covariance @ projection
        squares = (mean**2 + covariance.diagonal()).reshape(groups, -1)
        prior[0] = (squares[0] + guess) / 2
        prior[1:] = (squares[1:].sum(0) + guess) / groups
    return mean, covariance
