"""The conditional Gaussian filter for observations that are rare, noisy or incomplete."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, NumericalError, require_count, require_positive
from cgfilter.core.filter import Callback, Filter, Prior, begin
from cgfilter.core.gaussian import Gaussian, GaussianMixture
from cgfilter.core.kalman.exact.layout import working_precision
from cgfilter.core.linalg.matrices import Dense
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.noise import real_deviations
from cgfilter.core.observations import Observations, Step
from cgfilter.core.posterior import Posterior
from cgfilter.core.storable import storable
from cgfilter.core.tensors import align, draw_seed, from_real, like, normal, seeded, to_real
from cgfilter.filters.missing_start import blind_deviation, with_first_guess
from cgfilter.filters.particle.guided_steps import Particles, guided_steps
from cgfilter.io.resources import require_memory

_MOST_STEPS = 100_000  # between two observations
_FEW = 10  # effective particles, or one in this many if that is fewer, count as a collapse
_BARELY_SEVERAL = 1.5  # effective particles; fewer are in effect a single one
_RESAMPLE_BELOW = 0.5  # the effective share of the particles at which they are resampled
_TIME_ROUNDING = 0.01  # of a model step, by which an interval may exceed a whole number of them
_WORKSPACE = 12  # matrices that a step holds for each particle


@storable("particle_belief")
@dataclass(frozen=True, eq=False)
class ParticleBelief:
    """Weighted values of the observed variables, each with a Gaussian for the hidden ones."""

    particles: Particles
    log_weights: Tensor
    """(particle, *batch), of weights that sum to one."""
    log_likelihood: Tensor
    """(*batch): of the observations so far, given the first."""
    seed: int
    warned: bool = False

    @property
    def effective_size(self) -> Tensor:
        """1 / sum of the squared weights, (*batch): what the particles are worth in equal ones."""
        return 1 / (2 * self.log_weights).exp().sum(0)


class ParticleCGDA(Filter[ParticleBelief]):
    """A filter for any model whose observed variables are seen rarely, with errors, or in part.

    Each of the `particles` is a path of the observed variables, drawn between observations in time
    steps of at most `step`. Given its path the hidden state is Gaussian, in closed form, so the
    posterior is a weighted `GaussianMixture`. A `RuntimeWarning` tells when the weights collapse.

    A value that is missing at the first time starts from a wide Gaussian. In a record, that is
    centred on the variable's first value, with three times the rms distance of its next ten from
    that. A stream has no later values: its law is centred on zero, with three times the largest of
    1, the other first values and the prior's rms. To choose the law, give a guess with an `error`.

    Args:
        model: The equations.
        particles: The number of paths of the observed variables.
        step: The longest time step between two observations.
    """

    honours_error = True

    def __init__(
        self, model: ConditionalGaussianModel, particles: int = 1000, step: float = 0.01
    ) -> None:
        if not isinstance(model, ConditionalGaussianModel):
            raise InputError(f"Expected an instance of a ConditionalGaussianModel, not {model!r}.")
        self.model, self.particles = model, require_count("particles", particles)
        self.time_step = require_positive("step", step)

    def run(
        self,
        observations: Observations,
        prior: Prior,
        *,
        every: int = 1,
        generator: torch.Generator | None = None,
        callback: Callback | None = None,
    ) -> Posterior:
        record = with_first_guess(observations, prior)
        return super().run(record, prior, every=every, generator=generator, callback=callback)

    def log_likelihood(
        self, observations: Observations, prior: Gaussian, generator: torch.Generator | None = None
    ) -> Tensor:
        """log p(later observations | the first).

        It is random, the logarithm of an unbiased estimate, and has no gradient.

        Args:
            observations: The record, with values (time, *batch, observed).
            prior: The hidden state at the first time, with a mean (*batch, hidden).
            generator: The source of the particles' noise; by default a fixed seed.

        Returns:
            (*batch)
        """
        observations = with_first_guess(observations, prior)
        state = begin(self, observations, prior, len(observations), generator)
        if len(observations) > 1:
            state = self.feed(state, observations[1:], lambda estimate: None)
        return like(state.belief.log_likelihood, state.observation)

    @torch.no_grad()
    def initialise(
        self,
        time: float,
        observation: Tensor,
        prior: Prior,
        generator: torch.Generator | None,
        error: Tensor | None = None,
    ) -> ParticleBelief:
        if not isinstance(prior, Gaussian):
            raise InputError("The prior must be one cgfilter.Gaussian(mean, covariance).")
        observation, mean = align(observation, prior.mean.detach())
        if bool((missing := observation.isnan()).any()):
            known = 0.0 if error is None else error
            error = torch.where(missing, blind_deviation(observation, prior), known)
            observation = torch.where(missing, 0, observation)
        shape = (self.particles, *mean.shape[:-1])
        centre = to_real(observation)
        size = centre.shape[-1] + to_real(mean).shape[-1]
        matrix_bytes = size**2 * torch.float64.itemsize
        require_memory(_WORKSPACE * math.prod(shape) * matrix_bytes, "particles", mean.device)
        self.model.check(observation, mean, time)

        seed = 0 if generator is None else draw_seed(generator)
        noise = normal((*shape, centre.shape[-1]), centre, seeded(centre, seed, "start"))
        spread = real_deviations(0.0 if error is None else error, observation)
        particles = Particles(
            from_real(centre + spread * noise, observation.is_complex()),
            mean.expand(*shape, -1),
            prior.covariance.detach().to(working_precision(mean)).expand(*shape, -1, -1),
        )
        equal = particles.covariance.new_full(shape, -math.log(self.particles))
        return ParticleBelief(particles, equal, torch.zeros_like(equal[0]), seed)

    @torch.no_grad()
    def assimilate(self, belief: ParticleBelief, step: Step) -> ParticleBelief:
        generator = step.generator(belief.seed)
        particles, log_weights = _resampled(belief, generator)
        count = self._count(step)
        try:
            particles, log_factors = guided_steps(self.model, particles, step, count, generator)
        except InputError as error:
            raise InputError(f"{error} It failed at a particle. {self.remedy()}") from None
        log_weights = log_weights + log_factors
        total = log_weights.logsumexp(0)  # log p(this observation | the earlier ones)
        if not bool(total.isfinite().all()):
            raise NumericalError(f"The particles diverged before t={step.end:g}. {self.remedy()}")
        after = ParticleBelief(
            particles, log_weights - total, belief.log_likelihood + total, belief.seed
        )
        return replace(after, warned=belief.warned or self._warn(after, step.end))

    def distribution(self, belief: ParticleBelief) -> GaussianMixture:
        _, mean, covariance = belief.particles
        components = Gaussian(mean, Dense(like(covariance, mean)))
        return GaussianMixture(components, belief.log_weights.exp())

    def remedy(self) -> str:
        return (
            f"Try a smaller step than {self.time_step:g}, and let the equations take every value "
            "that noise can give the observed variables: clamp what a root or a logarithm gets."
        )

    def _count(self, step: Step) -> int:
        """The model steps between two observations. Rounding of the times adds none."""
        count = max(1, math.ceil(step.dt / self.time_step - _TIME_ROUNDING))
        if count > _MOST_STEPS:
            raise InputError(
                f"step={self.time_step:g} would take {count} steps from t={step.time:g} to "
                f"{step.end:g}, and the limit is {_MOST_STEPS}. Give it in the unit of the times."
            )
        return count

    def _warn(self, belief: ParticleBelief, time: float) -> bool:
        """Warn if the weights have collapsed, and tell whether they have."""
        size = float(belief.effective_size.min())
        few = min(_FEW, max(self.particles / _FEW, _BARELY_SEVERAL))
        collapsed = size < min(few, _RESAMPLE_BELOW * self.particles)
        if collapsed:
            warnings.warn(
                f"The weights collapsed at t={time:g}: the {self.particles} particles are worth "
                f"{size:.1f}, so the posterior may be wrong and too narrow. Use more particles, "
                "and look for an outlier or an `error` that is too small. Later collapses of this "
                "run are not reported.",
                RuntimeWarning,
                stacklevel=2,
            )
        return collapsed


def _resampled(belief: ParticleBelief, generator: torch.Generator) -> tuple[Particles, Tensor]:
    """Systematic resampling, of each record whose particles are worth less than half of them."""
    log_weights = belief.log_weights
    count = len(log_weights)
    numbers = _numbers(log_weights)
    due = belief.effective_size < _RESAMPLE_BELOW * count
    if not bool(due.any()):
        return belief.particles, log_weights
    # Evenly spaced levels, with one random offset, each pick the particle whose weight spans them.
    offset = torch.rand(due.shape, generator=generator, device=generator.device).to(log_weights)
    edges = log_weights.exp().cumsum(0)
    levels = (numbers + offset) / count * edges[-1]
    rows = (values.movedim(0, -1).contiguous() for values in (edges, levels))
    index = torch.searchsorted(*rows, right=True).movedim(-1, 0).clamp(max=count - 1)
    particles = _chosen(belief.particles, torch.where(due, index, numbers))
    return particles, torch.where(due, -math.log(count), log_weights)


def _numbers(values: Tensor) -> Tensor:
    """The number of each particle, to broadcast against (particle, *batch)."""
    return torch.arange(len(values), device=values.device).view(-1, *(1,) * (values.ndim - 1))


def _chosen(particles: Particles, index: Tensor) -> Particles:
    """The particles with these numbers, (particle, *batch)."""

    def take(part: Tensor) -> Tensor:
        trailing = (1,) * (part.ndim - index.ndim)
        return part.take_along_dim(index.reshape(*index.shape, *trailing), 0)

    return Particles(*map(take, particles))
