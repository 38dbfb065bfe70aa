"""The bottom and the scalar parameters of a flow, from observations of its surface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, NumericalError, require_count, require_positive
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.linalg.matrices import Dense
from cgfilter.core.observations import Observations
from cgfilter.core.tensors import like
from cgfilter.flows.instrument import Instrument
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.tracers import Tracers
from cgfilter.io.store.checkpoint import checksum
from cgfilter.qg.calibration import Calibration
from cgfilter.qg.topography.innovations import CandidateFilter, with_means
from cgfilter.qg.topography.journal import Journal
from cgfilter.qg.topography.uncertainty import SearchResult, corrected, jackknife
from cgfilter.qg.topography.unknowns import Unknowns

_BLOCKS = 20  # stretches in each pass, and at most in the approach
FEWEST_STEPS = 10 * _BLOCKS

_SKIPPED = 4  # blocks in which a pass forgets its start
_NUDGE = 0.02  # of the finite differences, in prior standard deviations
_LONGEST_MOVE = 0.5  # rms, in the same unit
_FORGETTING = 3  # the approach weighs its n-th stretch by this power of n
_DEPENDENCE = 10.0  # innovations that count as one against the prior: they are correlated in time
_TOLERANCE = 1.0  # the rms of a last step, in standard errors
_LEAST_WEIGHT = 1e-12  # of the prior, which keeps the normal equations solvable

Replica = Callable[[QGFlow], Observations]


@dataclass(frozen=True, eq=False)
class ParameterEstimate:
    """What `estimate_parameters` found."""

    flow: QGFlow
    """The first guess, with the estimated bottom and scalars."""
    topography: Gaussian | None
    """The bottom's coefficients on `Modes(radius)`, with their errors; None for radius 0."""
    standard_errors: dict[str, float]
    """Of each estimated scalar, by name."""
    converged: bool
    """Whether the last step was within one standard error. If not, the errors are too small."""
    replicas: int = 0
    """The simulated records that corrected it. With none, the errors leave out its bias."""


@dataclass(frozen=True, eq=False)
class _Inversion:
    """One estimation's data, and the pieces of a Gauss-Newton step on them."""

    unknowns: Unknowns
    calibration: Calibration
    observations: Observations
    tracers: Tracers | None
    gauges: Instrument | Sequence[Instrument] | None
    progress: Callable[[int], object]
    journal: Journal

    def candidates(self, point: Tensor) -> CandidateFilter:
        """The filter for `point`, and for a nudge of each unknown."""
        nudges = torch.full_like(point, _NUDGE).diag()
        points = torch.cat([point[None], point + nudges])
        flows = [self.unknowns.flow(p) for p in points]
        damping = self.unknowns.damping(points)
        return CandidateFilter(flows, damping, self.calibration, self.tracers, self.gauges)

    def stretches(self, steps: int, count: int = _BLOCKS) -> list[Observations]:
        """What follows the first observation for `steps` steps, in `count` parts."""
        edges = [1 + steps * n // count for n in range(count + 1)]
        return [self.observations[edges[n] : edges[n + 1]] for n in range(count)]

    def equations(self, products: Tensor, point: Tensor, stretch: Observations) -> Tensor:
        """[A, b, w] side by side: the stretch's squared innovations are least where A point = b.

        w is the weight that goes with the prior: their mean square, for each observed value.
        """
        self.progress(len(stretch))
        curvature = products[1:, 1:] / _NUDGE**2  # J^T J
        slope = products[0, 1:] / _NUDGE  # J^T r
        reals_per_value = 2 if stretch.values.is_complex() else 1
        values = stretch.values.isfinite().sum().item() * reals_per_value
        weight = (_DEPENDENCE * products[0, 0] / max(values, 1)).expand_as(point)
        return torch.column_stack([curvature, curvature @ point - slope, weight])

    def move(self, point: Tensor, target: Tensor) -> Tensor:
        """The step toward `target`, as far as the linearisation can be trusted."""
        step = target.maximum(self.unknowns.least) - point
        return step * (_LONGEST_MOVE / _rms(step)).clamp(max=1)


def _rms(values: Tensor) -> Tensor:
    return values.square().mean().sqrt()


def _solve(equations: Tensor, stretches: float) -> tuple[Tensor, Tensor]:
    """The best point of a sum of `_Inversion.equations`, and the share of it left to the prior."""
    curvature, right_side = equations[..., :-2], equations[..., -2, None]
    # The first guess is the origin, so the prior adds nothing to the right side.
    weight = (equations[..., -1] / stretches).clamp(min=_LEAST_WEIGHT).diag_embed()
    inverse = torch.linalg.inv(curvature + weight)
    return (inverse @ right_side)[..., 0], inverse @ weight


def _approach(problem: _Inversion) -> Tensor:
    """Recursive Gauss-Newton over the first half of the record: many steps for half a pass."""
    point = torch.zeros_like(problem.unknowns.scale)
    state = problem.candidates(point).at_rest(problem.observations)
    total, count = point.new_zeros(()), 0.0
    # Steps closer than a decorrelation time would chase the filter's memory of the step before.
    half, times = len(problem.observations) // 2, problem.observations.times
    decorrelation_times = int(float(times[half] - times[0]) * problem.unknowns.rate)
    blocks = min(max(decorrelation_times, 1), _BLOCKS)
    for n, stretch in enumerate(problem.stretches(half, blocks)):
        state, products = problem.journal.products(problem.candidates(point), state, stretch)
        equations = problem.equations(products, point, stretch)
        if n == 0:  # the start from rest says nothing about the flow
            continue
        kept = (1 - 1 / n) ** _FORGETTING
        total = kept * total + equations
        count = kept * count + 1
        step = problem.move(point, _solve(total, count)[0])
        # The means go along to where the new flow would have taken them.
        means = state.belief.mean
        responses = means[1:] - means[0]  # to a nudge of each unknown
        shift = like(step / _NUDGE, means).to(means.dtype) @ responses
        state = with_means(state, means + shift)
        point = point + step
    return point


def _pass(problem: _Inversion, point: Tensor) -> SearchResult:
    """The Gauss-Newton target of the whole record, and its covariance by a block jackknife."""
    method = problem.candidates(point)
    state, blocks = method.at_rest(problem.observations), []
    for stretch in problem.stretches(len(problem.observations) - 1):
        state, products = problem.journal.products(method, state, stretch)
        blocks.append(problem.equations(products, point, stretch))
    used = torch.stack(blocks[_SKIPPED:])
    count = len(used)
    target, prior_share = _solve(used.sum(0), count)
    leave_one_out, _ = _solve(used.sum(0) - used, count - 1)
    # What the record cannot see keeps the prior's error, which no resampling of it would show.
    return SearchResult(target, jackknife(leave_one_out) + prior_share @ prior_share.T)


def _search(problem: _Inversion, passes: int) -> tuple[SearchResult, bool]:
    """The approach and then passes; and whether they converged."""
    point, unknowns = _approach(problem), problem.unknowns
    for _ in range(passes):
        target, covariance = _pass(problem, point)
        distance = (target.maximum(unknowns.least) - point) / covariance.diagonal().sqrt()
        point = point + problem.move(point, target)
        # The eddy viscosities come last. They are not reported, and need not settle.
        if converged := bool(_rms(distance[: unknowns.scalars.stop]) < _TOLERANCE):
            break
    return SearchResult(point, covariance), converged


def _replicate(problem: _Inversion, point: Tensor, simulate: Replica) -> SearchResult | None:
    """The fit to a simulated record of the flow at `point`, or None if that flow blows up."""
    real = problem.observations
    try:
        # Rounded, so that a search that is resumed on another processor asks for the same flow.
        record = simulate(problem.unknowns.flow(point.float().double()))
    except NumericalError:
        return None
    if not isinstance(record, Observations) or record.values.shape != real.values.shape:
        raise InputError(
            "Each of replicas must return Observations like the record, whose shape is "
            f"{tuple(real.values.shape)}."
        )
    values = torch.where(real.values.isnan(), real.values, like(record.values, real.values))
    return _pass(replace(problem, observations=Observations(record.times, values)), point)


@torch.no_grad()
def estimate_parameters(
    flow: QGFlow,
    calibration: Calibration,
    observations: Observations,
    *,
    tracers: Tracers | None = None,
    gauges: Instrument | Sequence[Instrument] | None = None,
    radius: int = 4,
    scalars: Sequence[str] = (),
    height: float = 100.0,
    passes: int = 8,
    progress: Callable[[int], object] = lambda steps: None,
    replicas: Sequence[Replica] = (),
    checkpoint: str | Path | None = None,
    checkpoint_seconds: float = 30.0,
) -> ParameterEstimate:
    """The bottom up to wavenumber `radius`, and the `scalars` named: "beta", "drag" or both.

    They minimise a filter's squared innovations r(p) by Gauss-Newton steps,

        p_new = (J^T J + w I)^-1 J^T (J p - r),

    where p is the departure from the first guess in prior standard deviations, J = dr/dp comes from
    one forecast for each real unknown, and w weighs the prior. The search goes through half the
    record, and then through all of it at most `passes` times.

    The filter's model is truncated, so the estimate has a bias that no record reveals. Once the
    search has converged, one more pass over each of `replicas` measures the estimator's error where
    the truth is known. That corrects the bias and the standard errors.

    Args:
        flow: The first guess.
        calibration: Sets the filter's modes and gain. It may be that of the first guess: its time
            mean and its closure are not used.
        observations: (time, observed): the values of `tracers`, then of `gauges`; with neither,
            the top layer's complex coefficients.
        tracers: How the tracers move, if there are any.
        gauges: The fixed instruments, if there are any.
        radius: Every mode of the bottom up to this wavenumber is unknown.
        scalars: The names of the unknown numbers.
        height: The rms of the unknown part of the bottom, under a weak prior.
        passes: The most passes over the whole record.
        progress: Is told of the steps as they are done.
        replicas: Functions that each simulate an independent record like `observations` from a
            given flow, at full resolution. The gaps are copied into it. Give at least two.
        checkpoint: A file for the search. The same call goes on from there, to the same result.
        checkpoint_seconds: How often that file is written.

    Returns:
        The fitted flow, with the errors of what was fitted.
    """
    _check(flow, calibration, observations, whole=not (tracers or gauges))
    require_count("passes", passes)
    require_positive("checkpoint_seconds", checkpoint_seconds, or_zero=True)
    if not isinstance(replicas, Sequence) or not all(map(callable, replicas)):
        raise InputError("replicas must be a list of functions from a QGFlow to Observations.")
    values = observations.values
    calibration = calibration.to(values.device, values.dtype.to_real())
    unknowns = Unknowns(flow, calibration, radius, scalars, height)

    # A checkpoint is refused unless it was made for the same search.
    subject = flow.describe(), radius, list(scalars), height, tracers
    marks = checksum(calibration.covariance, calibration.rates), len(observations)
    journal = Journal(checkpoint, checkpoint_seconds, repr((subject, marks)), values.device)
    problem = _Inversion(unknowns, calibration, observations, tracers, gauges, progress, journal)

    fit, converged = _search(problem, passes)
    journal.save()
    attempts = (_replicate(problem, fit.point, simulate) for simulate in replicas if converged)
    if fits := [attempt for attempt in attempts if attempt is not None]:
        fit = corrected(fit, fits, unknowns.groups)
        journal.save()

    fitted = unknowns.flow(fit.point.maximum(unknowns.least))
    topography = None
    covariance = fit.covariance * torch.outer(unknowns.scale, unknowns.scale)
    if radius:
        bottom = like(covariance[unknowns.bottom, unknowns.bottom], values)
        topography = Gaussian(like(fitted.topography.on(Modes(radius)), values), Dense(bottom))
    errors = covariance.diagonal()[unknowns.scalars].sqrt().tolist()
    by_name = dict(zip(scalars, errors, strict=True))
    return ParameterEstimate(fitted, topography, by_name, converged, len(fits))


def _check(flow: QGFlow, calibration: Calibration, observations: Observations, whole: bool) -> None:
    kinds = ((flow, QGFlow), (calibration, Calibration), (observations, Observations))
    if not all(isinstance(*pair) for pair in kinds):
        raise InputError("estimate_parameters takes a QGFlow, a Calibration and Observations.")
    if flow.layers != len(calibration.mean):
        raise InputError(
            f"The calibration has {len(calibration.mean)} layers, and the flow {flow.layers}."
        )
    values = observations.values
    if values.ndim != 2 or len(values) <= FEWEST_STEPS:
        raise InputError(
            f"The record must have at least {FEWEST_STEPS} steps and no batch axes; its shape is "
            f"{tuple(values.shape)}."
        )
    if whole and not (values.is_complex() and values.shape[1] == len(calibration.modes)):
        raise InputError(
            f"Pass tracers or gauges to say what is observed, or else the top layer's "
            f"{len(calibration.modes)} complex coefficients."
        )
