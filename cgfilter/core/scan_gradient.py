"""The gradient of the filter's scan, by a scan of its adjoint.

Autograd would keep every round of the scan, and walk back through them all. But once the filter's
moments are known, the slopes by those moments obey a linear recursion, which is far cheaper.
"""

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from cgfilter.core import linalg
from cgfilter.core.scan import Affine, LinearSteps, Moments, scan
from cgfilter.core.stacks import arranged, product


def filter_scan(steps: LinearSteps, start: Moments) -> Moments:
    """`scan` of all the `steps`."""
    if torch.is_grad_enabled() and any(part.requires_grad for part in (*steps, *start)):
        moments: Moments = _Scan.apply(*steps, *start)
        return moments
    return scan(steps, len(steps.y), start)


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: FunctionCtx, *parts: Tensor) -> Moments:
        steps = LinearSteps(*parts[:-2])
        moments = scan(steps, len(steps.y), parts[-2:])
        ctx.save_for_backward(*steps, *moments)
        return moments

    @staticmethod
    def backward(ctx: FunctionCtx, by_mean: Tensor, by_covariance: Tensor) -> tuple[Tensor, ...]:
        *parts, means, covariances = ctx.saved_tensors  # type: ignore[attr-defined]
        before = (means[:-1], covariances[:-1])
        return _slopes(LinearSteps(*parts), before, by_mean, linalg.hermitian(by_covariance))


def _slopes(
    steps: LinearSteps, before: Moments, by_mean: Tensor, by_covariance: Tensor
) -> tuple[Tensor, ...]:
    """By H, y, F, f, Q and the first moments, from the direct slopes by each time's moments.

    With T = F (I - K H) and e = S^-1 (y - H m), a step passes small changes on as

        dm' = T (dm + dR H^T e),    dR' = T dR T^T.

    So the total slopes, a by m' and A by R', go back through T^T.
    """
    analysis = steps.condition(before)
    gain = product(steps.F, analysis.gain)
    through = steps.F - product(gain, analysis.H)
    back, count = _reversed(through.mT), len(through)

    (total,) = scan(Affine(back, _reversed(by_mean[:-1])), count, (by_mean[-1:],))
    total = _reversed(total)
    pull = product(total[:-1] - by_mean[:-1], product(analysis.innovation.mT, analysis.H))
    forcing = _reversed(by_covariance[:-1] + linalg.hermitian(pull))
    none = back[..., :0]
    wide = _reversed(scan(Affine(back, none, forcing), count, (none[:1], by_covariance[-1:]))[1])

    a, A = total[1:], wide[1:]
    mean = before[0] + product(analysis.gain, analysis.innovation)  # given y
    cross = product(through, before[1])  # of x' with x, given y
    gain, e = product(gain, analysis.inverse), product(analysis.inverse.mT, analysis.innovation)
    by_F = torch.add(product(a, mean.mT), product(A, cross), alpha=2)
    by_H = product(e, product(a.mT, cross)) - product(gain.mT, by_F)
    return by_H, product(gain.mT, a), by_F, a, A, total[:1], wide[:1]


def _reversed(stack: Tensor) -> Tensor:
    return arranged(stack.flip(0))
