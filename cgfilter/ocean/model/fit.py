"""A sea's statistics from its tracks, by how well hidden legs are predicted from the others."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model import local
from cgfilter.ocean.model.cases import choose_cases, scattered_samples
from cgfilter.ocean.model.constants import FITTING
from cgfilter.ocean.model.covariance import SeaCovariance
from cgfilter.ocean.model.forcing.fit import fit_response
from cgfilter.ocean.model.kinds import Kinds
from cgfilter.ocean.model.mean_flow import MeanFlow
from cgfilter.ocean.model.sea import OceanCalibration
from cgfilter.ocean.model.search import SeaSearch
from cgfilter.ocean.products.skill import NINETY

_LONGEST_GRADIENT = 1.0  # so that one batch with a wild leg cannot throw the search


def rounds(legs: BuoyLegs) -> int:
    """The steps of the search. A small record has little to teach."""
    return min(FITTING.most_rounds, 1 + int(FITTING.rounds * len(legs) ** 0.5))


def fit_sea(
    area: Survey,
    legs: BuoyLegs,
    generator: np.random.Generator,
    device: torch.device,
    advance: Callable[[int], None],
) -> OceanCalibration:
    """The covariance of a real sea, and the buoys' response to the survey's wind and background.

    Stochastic gradient descent minimises the sum of three terms:

    1. `_hidden_loss`, of legs that are predicted with their buoy, cluster or future hidden;
    2. `_joint_loss`, of legs scattered over the region. Neighbours cancel what is much wider than
       their spacing, so the first term alone would let a fit buy small scales with huge amplitudes
       at large ones, which show away from the buoys;
    3. the prior about the first guesses.

    The covariance is that of what the response leaves, and the response is weighted by the
    covariance, so the two are fitted in turn.

    Args:
        area: The survey.
        legs: Those of its legs to fit.
        generator: For the cases and their order.
        device: Where the covariances are computed.
        advance: Called with 1 in each of the `rounds`.

    Returns:
        The calibration, on the CPU.
    """
    total = rounds(legs)
    legs = _stretches(legs)
    kinds = Kinds.of(area, legs)
    cases = choose_cases(legs, generator)
    sites = area.leg_sites(legs, kinds.names, device)
    mean = MeanFlow(area, legs, fit_response(area, legs, kinds, None, device), kinds.names)
    search = SeaSearch(area, legs, kinds, mean.anomaly)

    def refitted() -> MeanFlow:
        with torch.no_grad():
            response = fit_response(area, legs, kinds, search.sea(), device)
        return MeanFlow(area, legs, response, kinds.names)

    def batch(near: np.ndarray) -> np.ndarray:
        """(case, n + 1): some cases, each as its legs `near` and then its hidden leg."""
        chosen = generator.integers(len(cases.targets), size=FITTING.batch)
        return np.column_stack([near[chosen], cases.targets[chosen]])

    def misses(sea: SeaCovariance, rows: np.ndarray, joint: Tensor) -> tuple[Tensor, Tensor]:
        """(case, 2) of a `batch` with the covariances `joint`; and their predicted variances."""
        seen, held = rows[:, :-1], rows[:, -1]
        # The last two rows and columns of `joint` are the hidden leg's u and v.
        patch = local.Patch(sea, sites[seen], anomaly[seen], joint[:, :-2, :-2])
        found = patch.estimate(anomaly[seen], joint[:, :-2, -2:], joint[:, None, -2:, -2:])
        variance = found.covariance[:, 0].diagonal(dim1=-2, dim2=-1)
        variance = variance.clamp(min=FITTING.variance_floor * search.speed**2)
        return found.mean[:, 0] - anomaly[held], variance * found.scale

    def loss() -> Tensor:
        sea = search.sea()
        hidden = batch(cases.few)
        samples = scattered_samples(legs, hidden.shape[1], generator)
        # One call for both, since most of its cost is the count of small operations.
        both = sites[np.vstack([hidden, samples])]
        of_hidden, of_samples = sea.buoys(both, both).split([len(hidden), len(samples)])
        total = _hidden_loss(*misses(sea, hidden, of_hidden), search.freedom())
        return total + _joint_loss(of_samples, anomaly[samples]) + search.penalty()

    optimiser = torch.optim.Adam(search.offsets.values(), betas=FITTING.momentum)
    for phase in np.array_split(np.arange(total), FITTING.response_fits):
        anomaly = torch.tensor(mean.anomaly, device=device)
        for done in phase.tolist():
            slowing = 1 + FITTING.last_rate - done / total  # so that the batches' noise dies down
            optimiser.param_groups[0]["lr"] = FITTING.rate * slowing
            optimiser.zero_grad()
            with torch.enable_grad():
                loss().backward()
            torch.nn.utils.clip_grad_norm_(search.offsets.values(), _LONGEST_GRADIENT)
            optimiser.step()
            advance(1)
        mean = refitted()

    # Scale the errors on cases with as many neighbours as the estimate will have.
    search.offsets = {name: offset.detach() for name, offset in search.offsets.items()}
    sea = search.sea()
    anomaly = torch.tensor(mean.anomaly, device=device)
    batches = (batch(cases.many) for _ in range(1 + total // FITTING.rounds_per_check))
    checks = (misses(sea, rows, sea.buoys(sites[rows], sites[rows])) for rows in batches)
    squared_scores = torch.cat([miss**2 / variance for miss, variance in checks])
    sea = _with_calibrated_errors(sea, squared_scores)
    return replace(OceanCalibration.of(sea), response=mean.response)


def _hidden_loss(miss: Tensor, variance: Tensor, freedom: Tensor) -> Tensor:
    """Minus the log of a bivariate Student density of each `miss` (case, 2), but for a constant.

    That is (nu / 2 + 1) log(1 + z^2 / nu) + log(sigma_u sigma_v). The cases are weighted by their
    predicted error, so that hard ones count as they do in an rms.
    """
    squared_score = (miss**2 / variance).sum(1)
    misfit = (freedom / 2 + 1) * torch.log1p(squared_score / freedom)
    log_area = variance.log().sum(1) / 2
    weight = variance.detach().mean(1).sqrt()
    return (misfit + log_area) @ weight / weight.sum()


def _joint_loss(covariance: Tensor, anomaly: Tensor) -> Tensor:
    """Minus the log-likelihood of some samples of legs, per leg, with Student innovations.

    With L L^T the `covariance` (sample, 2 n, 2 n), the innovations are z = L^-1 `anomaly`. Each
    adds log(L_ii) + (nu / 2 + 1) log(1 + z_i^2 / nu).
    """
    root = torch.linalg.cholesky(covariance.double())
    innovation = torch.linalg.solve_triangular(root, anomaly.flatten(1)[..., None], upper=False)
    log_deviation = root.diagonal(dim1=1, dim2=2).log().mean()
    freedom = FITTING.sample_freedom
    misfit = (freedom / 2 + 1) * (innovation**2 / freedom).log1p().mean()
    return 2 * (log_deviation + misfit)  # a leg has two components


def _with_calibrated_errors(sea: SeaCovariance, squared_scores: Tensor) -> SeaCovariance:
    """Errors as standard deviations whose Gaussian 90% interval holds about 90% of new buoys."""
    factor = squared_scores.quantile(FITTING.covered).cpu() / NINETY**2
    scale = sea.tails.scale * factor.clamp(min=FITTING.least_scale)
    return replace(sea, tails=sea.tails._replace(scale=scale))


def _stretches(legs: BuoyLegs) -> BuoyLegs:
    """At most about `most_legs`, in stretches from all parts of the record."""
    place_in_stretch = np.arange(len(legs)) % max(1, len(legs) // FITTING.stretches)
    return legs[place_in_stretch < FITTING.most_legs // FITTING.stretches]
