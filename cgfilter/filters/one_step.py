"""One-step conditional Gaussian data assimilation."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from cgfilter.core.backward import Tape, walk_back
from cgfilter.core.errors import NumericalError, require_count
from cgfilter.core.filter import Callback, FilterState, begin
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.kalman import KalmanBelief, KalmanFilter
from cgfilter.core.observations import Observations, Step
from cgfilter.core.posterior import Posterior, Recorder, require_room
from cgfilter.core.tensors import draw_seed

_STRETCH = 64  # steps whose intermediate results autograd holds at one time


class OneStepCGDA(KalmanFilter):
    """The Gaussian posterior of one model's whole hidden state.

    `numerics` is "exact" (a full covariance at every step), "euler" (the paper's explicit scheme,
    in double precision) or "fast". Under "fast", `covariance` names the form; by default the model
    picks one, and a model of your own is filtered exactly. `inflation` multiplies the variance of
    the observation noise.
    """

    def smooth(
        self,
        observations: Observations,
        prior: Gaussian,
        *,
        every: int = 1,
        callback: Callback | None = None,
    ) -> Posterior:
        """The posterior at every `every`-th time given the whole record.

        `callback` sees the estimate of every time, the last time first.
        """
        recorder = Recorder(every, callback)
        for estimate, _ in walk_back(record_tape(self, observations, prior, every), smooth=True):
            assert estimate is not None
            recorder(estimate)
        return recorder.result()

    def sample(
        self,
        observations: Observations,
        prior: Gaussian,
        count: int,
        generator: torch.Generator,
        *,
        every: int = 1,
    ) -> Tensor:
        """Paths of the hidden state given the whole record, (time, count, *batch, hidden)."""
        require_count("count", count)
        state = begin(self, observations, prior, every)
        require_room(len(observations), every, count * state.belief.mean.nbytes)
        tape = Tape(self, state, _all_steps(state, observations))
        walk = walk_back(tape, smooth=False, count=count, seed=draw_seed(generator))
        indices = reversed(range(len(observations)))
        kept = [paths for n, (_, paths) in zip(indices, walk, strict=True) if n % every == 0]
        result = torch.stack(kept[::-1])
        if not bool(result.isfinite().all()):
            raise NumericalError("The sampled paths are not finite. Use float64 or numerics=exact.")
        return result

    def log_likelihood(self, observations: Observations, prior: Gaussian) -> Tensor:
        """log p(later observations | the first), of shape (*batch), always by the exact filter.

        It is differentiable with respect to the prior and any tensor that the model uses.
        """
        exact = OneStepCGDA(self.model, numerics="exact", inflation=self.inflation)
        state = begin(exact, observations, prior, len(observations))
        belief, steps = state.belief, _all_steps(state, observations)
        total = belief.mean.real.new_zeros(belief.mean.shape[:-1])
        for start in range(0, len(steps), _STRETCH):
            stretch = steps[start : start + _STRETCH]
            if torch.is_grad_enabled() and len(steps) > _STRETCH:
                belief, score = checkpoint(
                    _score, exact, belief, stretch, use_reentrant=False, preserve_rng_state=False
                )
            else:
                belief, score = _score(exact, belief, stretch)
            exact.verify(belief, stretch[-1].end)
            total = total + score
        return total


def record_tape(
    method: KalmanFilter, observations: Observations, prior: Gaussian, every: int
) -> Tape:
    """A pass over a whole record, of which every `every`-th estimate will be kept."""
    state = begin(method, observations, prior, every)
    return Tape(method, state, _all_steps(state, observations))


def _all_steps(state: FilterState[KalmanBelief], observations: Observations) -> list[Step]:
    return state.steps(observations[1:]) if len(observations) > 1 else []


def _score(
    method: KalmanFilter, belief: KalmanBelief, steps: Sequence[Step]
) -> tuple[KalmanBelief, Tensor]:
    terms = []
    for step in steps:
        belief, *_, term = method.update(belief, step, scored=True)
        assert term is not None
        terms.append(term)
    return belief, torch.stack(terms).sum(0)
