"""How a later step's mean must move when its sampled path starts somewhere else."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.linalg.composites import join
from cgfilter.core.linalg.matrices import Blocks, Dense, Packed
from cgfilter.core.storable import storable
from cgfilter.core.tensors import from_real, like, to_real


@storable("regression")
@dataclass(frozen=True, eq=False)
class Regression:
    """A mean that is linear in the leading entries of the state."""

    slope: Packed
    """B"""
    anchor: Tensor
    """The values of the leading entries that the mean is now given."""

    def like(self, other: Tensor) -> "Regression":
        """On the device and at the precision of `other`."""
        return Regression(self.slope.like(other), like(self.anchor, other))

    def shift(self, values: Tensor) -> Tensor:
        """B (values - anchor). Entries of `values` beyond those of the anchor do not matter."""
        change = to_real(values[..., : self.anchor.shape[-1]] - self.anchor)
        return from_real(self.slope.apply(change), values.is_complex())


def given_leading(prior: Gaussian, size: int) -> tuple[Gaussian, Regression | None]:
    """The law of the entries after the first `size`, when those are at their mean.

    The regression's slope is C21 C11^-1. There is none if the two parts are independent.
    """
    total = prior.mean.shape[-1]
    matrix = prior.matrix.packed()
    count = matrix.data.shape[-1]  # the rows of a block
    if isinstance(matrix, Blocks) and count == 1:
        return prior.part(size, total), None
    if not isinstance(matrix, Blocks) or size * count % total:
        matrix = Dense(matrix.dense())  # the cut falls within a layer
    data = matrix.data
    cut = size * data.shape[-1] // total  # the leading rows, in each block or in the whole matrix
    if not bool(data[..., cut:, :cut].any()):
        return prior.part(size, total), None
    # In double precision and as correlations, so that the rank does not depend on the units.
    joint = data.to(torch.promote_types(data.dtype, torch.float64))
    variance = linalg.diagonal(joint)[..., None, :cut]
    scale = torch.where(variance > 0, variance.rsqrt(), 0)
    rounding = cut * torch.finfo(data.dtype).eps
    correlation = scale.mT * joint[..., :cut, :cut] * scale
    inverse = torch.linalg.pinv(correlation, rtol=rounding)
    slope = (joint[..., cut:, :cut] * scale) @ inverse * scale
    # The Schur complement, C22 - C21 C11^-1 C12.
    rest = linalg.clip_positive(joint[..., cut:, cut:] - slope @ joint[..., :cut, cut:])
    rest = linalg.lift_(rest.to(data.dtype), linalg.diagonal(data)[..., cut:])
    regression = Regression(matrix.holding(slope), prior.mean[..., :size])
    return Gaussian(prior.mean[..., size:], matrix.holding(rest)), regression


def on_whole_draw(joint: Gaussian, own: Gaussian, drawn: Tensor) -> Regression:
    """That of a later step's mean m on a draw (x1, x2) of all layers, of which it has seen x1.

    In the filter `joint` of all layers, x2 given x1 has the slope B and the covariance C. The later
    step knows the past of x1 too, which leaves it the smaller covariance P of `own`. Then

        E[m | x1, x2] = x2 - P C^-1 (x2 - B x1) + constant.
    """
    size = joint.mean.shape[-1] - own.mean.shape[-1]
    given, regression = given_leading(Gaussian(joint.mean, Dense(joint.matrix.dense())), size)

    # A root of C and its inverse. C may be singular, so its eigenvalues stop at their rounding.
    values, vectors = torch.linalg.eigh(given.matrix.dense().double())
    floor = torch.finfo(drawn.dtype).eps * values[..., -1:] + torch.finfo(drawn.dtype).tiny
    deviations = values.clamp(min=floor).sqrt()[..., None, :]
    root = vectors * deviations
    inverse = (vectors / deviations).mT

    # The eigenvalues of P in units of C. Where the two steps' models disagree, they may exceed 1.
    shares, axes = torch.linalg.eigh(inverse @ own.matrix.dense().double() @ inverse.mT)
    scaled_axes = axes * shares.clamp(0, 1)[..., None, :]
    ratio = like(root @ scaled_axes @ axes.mT @ inverse, drawn)  # P C^-1

    if regression is None:
        on_x1 = ratio.new_zeros((*ratio.shape[:-1], to_real(drawn[..., :size]).shape[-1]))
    else:
        on_x1 = ratio @ regression.slope.data
    on_x2 = linalg.identity(ratio) - ratio
    return Regression(Dense(join([on_x1, on_x2])), drawn)
