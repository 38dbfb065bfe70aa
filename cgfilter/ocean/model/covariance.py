"""The statistics of a real sea as buoys feel it: its parts, each buoy's errors, and heavy tails."""

from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from cgfilter.core.storable import storable
from cgfilter.ocean.model.parts import Block, Eddies, Part, Slip
from cgfilter.ocean.model.sites import Pairs, Sites

_FLOOR = 3e-5  # of the variance: noise that outweighs the rounding of single precision
_SAME_TIME = 1e-3  # seconds
_FORGOTTEN = -20  # an exponent; far below it single precision turns subnormal, and slow


@storable("ocean_tails")
class Tails(NamedTuple):
    """How a neighbourhood departs from the Gaussian. `local.Patch` has the equations."""

    gain: Tensor
    """(2,): for a single leg, and for all the legs of a buoy."""
    threshold: Tensor
    """(2,), likewise."""
    locality: Tensor
    power: Tensor
    scale: Tensor


@storable("ocean_covariance")
@dataclass(frozen=True, eq=False)
class SeaCovariance:
    """A buoy's velocity is the mean flow, plus each of `parts`, plus two errors of its own.

    One error lasts for `own_time`, and the `noise` for one leg. Both are scaled for each kind.
    Errors that are stated for its fixes come on top.
    """

    parts: list[Part]
    own_speed: Tensor
    own_time: Tensor
    noise: Tensor
    kinds: list[str]
    kind_scale: Tensor
    """(kind + 1,): the last is for an unknown kind."""
    tails: Tails
    fix_scale: Tensor | float = 1.0
    """The factor on the errors that are stated for the fixes, which are often off by two."""

    @property
    def eddies(self) -> list[Eddies]:
        """Those of the parts that are eddies."""
        return [part for part in self.parts if isinstance(part, Eddies)]

    @property
    def variance(self) -> Tensor:
        """Of one component of a buoy's velocity, but for stretching and kinds."""
        speeds = [self.own_speed, self.noise, *(part.speed for part in self.parts)]
        return torch.stack(speeds).square().sum()

    @property
    def white_variance(self) -> Tensor:
        """Of the noise, with the floor that keeps a covariance positive."""
        return self.noise**2 + _FLOOR * self.variance

    def current(self, first: Sites, second: Sites) -> Tensor:
        """The covariance of the flow that all buoys share. The shapes are those of `buoys`."""
        pairs = Pairs(first, second)
        shared = (part.covariance(pairs) for part in self.parts if not isinstance(part, Slip))
        return reduce(Block.plus, shared).matrix()

    def buoys(self, first: Sites, second: Sites) -> Tensor:
        """The covariance of the velocities of buoys.

        For two sites of one buoy, a time t apart, u and v each add to that of the parts

            kind_scale^2 (own_speed^2 exp(-|t| / own_time) + noise^2 [t = 0]).

        Args:
            first: (..., n).
            second: (..., m).

        Returns:
            (..., 2 n, 2 m) in m²/s², in the order u 0, v 0, u 1, ...
        """
        pairs = Pairs(first, second)
        total = reduce(Block.plus, (part.covariance(pairs) for part in self.parts))
        own = self._own_errors(pairs) + self._of_fixes(pairs)
        return total._replace(uu=total.uu + own, vv=total.vv + own).matrix()

    def _own_errors(self, pairs: Pairs) -> Tensor:
        """(..., n, m), of one component: a buoy's lasting error and its noise."""
        kind_scale = self.kind_scale.to(pairs.first.x.device)
        first_scale, second_scale = kind_scale[pairs.first.kind], kind_scale[pairs.second.kind]
        correlation = (pairs.lag / -self.own_time).clamp(min=_FORGOTTEN).exp()
        lasting = self.own_speed**2 * correlation
        lasting = pairs.same_tracer * pairs.outer(first_scale, second_scale) * lasting
        white = self.noise**2 * first_scale**2 + _FLOOR * self.variance
        for (
            _,
            error,
        ) in pairs.first.fixes():  # a poor fix may outweigh the sea, and its rounding too
            white = white + _FLOOR * (self.fix_scale * error) ** 2
        same_leg = pairs.same_tracer * (pairs.lag == 0)
        return lasting + same_leg * white[..., None].to(lasting)

    def _of_fixes(self, pairs: Pairs) -> Tensor | float:
        """What the fixes' stated errors add. One ends a leg and starts the next, so it moves their
        velocities in opposite ways, and cancels in their mean."""
        total: Tensor | float = 0.0
        for (time, error), (other_time, other_error) in product(
            pairs.first.fixes(), pairs.second.fixes()
        ):
            same_fix = (time[..., :, None] - other_time[..., None, :]).abs() < _SAME_TIME
            shared = pairs.outer(self.fix_scale * error, self.fix_scale * other_error)
            total = total + pairs.same_tracer * same_fix * shared
        return total
