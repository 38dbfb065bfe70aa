"""Steps over which the hidden state grows by many orders of magnitude.

The observation and the next state are then both huge, and what is left of one given the other
drowns in the rounding of their covariance. So such a step is doubled up as an implicit relation,

    E z' = G z + g + noise,    z = (du1, x),

whose rows are kept orthonormal. Growth then shows as a small entry of E, and nothing is large.
"""

import torch
from torch import Tensor

from cgfilter.core import linalg
from cgfilter.core.errors import NumericalError
from cgfilter.core.kalman.exact.integration import Change
from cgfilter.core.kalman.exact.steps import Sighted, since_last_seen

_FAST_GROWTH = 100.0  # over one step. Its square is the loss of precision that is put up with.


def tamed(
    part: Change, halvings: int, change: Change, sighted: Sighted
) -> tuple[Change, Sighted, Tensor | float]:
    """`change` and `sighted` with fast-growing steps rewritten, and the log-Jacobian (batch,).

    `change` is `part` doubled `halvings` times, and `since_last_seen` where gaps are bridged.
    """
    F = change.propagator().detach()[..., change.observed :, change.observed :]
    growth = (F * F.mT).abs().amax((-2, -1)).sqrt()  # which no change of units alters
    fast = ~(growth <= _FAST_GROWTH) & part.mean.isfinite().all(-1).all(-1)
    if sighted.errors is not None or part.mean.shape[-1] > part.hidden + 1:
        if not bool((growth <= _FAST_GROWTH**2).all()):
            raise NumericalError(
                f"The hidden state grows more than {_FAST_GROWTH**2:g} times in one step, which "
                "values with errors cannot follow. Add times between them, with NaN for the values."
            )
        return change, sighted, 0.0
    if not bool(fast.any()):
        return change, sighted, 0.0
    mean, covariance = change.mean.clone(), change.covariance.clone()
    increments, log_jacobians = sighted.increments.clone(), torch.zeros_like(growth)
    present = torch.ones_like(increments) if sighted.present is None else sighted.present
    still = part._replace(mean=torch.zeros_like(part.mean[0, 0]))
    carried = still.mean if sighted.bridged is None else since_last_seen(still).mean
    for at in map(tuple, fast.nonzero().tolist()):
        one = Change(part.mean[at], part.covariance[at], part.observed)
        step = _conditioned_step(one, halvings, carried, sighted.increments[at], present[at])
        mean[at], covariance[at], increments[at], log_jacobians[at] = step
    rewritten = Change(mean, covariance, change.observed)
    return rewritten, sighted._replace(increments=increments), log_jacobians.sum(0)


def _conditioned_step(
    part: Change, halvings: int, carried: Tensor, increment: Tensor, present: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One step of one record, rewritten so that its observation explains the growth away.

    Args:
        part: The change over the step's first part, as single matrices.
        halvings: How often the part must be doubled.
        carried: What the inputs add to (du1, dx) without any dynamics, shaped like the result's
            mean. Its columns are (x, 1), or (x, d, 1) for `steps.since_last_seen`.
        increment: The observation, (observed,).
        present: Which of its entries count, (observed,).

    Returns:
        The mean and covariance of the change, and the increment, of a step with the same posterior;
        and the log of the Jacobian from the true increment to that one.
    """
    observed, hidden = part.observed, part.hidden
    G, g, noise = part.propagator(), part.mean[:, hidden:], part.covariance
    E, log_det = linalg.identity(G), G.new_zeros(())
    for _ in range(halvings):  # eliminate the state between two such parts
        _, both, log_volume = _eliminate(torch.cat([G, -E]))
        second, first = both.chunk(2, -1)
        E = second @ E
        G = first @ G
        g = (first + second) @ g
        noise = first @ noise @ first.mT + second @ noise @ second.mT
        log_det = 2 * log_det - log_volume
    unused = g.new_zeros((len(g), carried.shape[-1] - hidden - 1))
    mean = torch.cat([G[:, observed:], unused, g], -1) + E @ carried

    seen = torch.nn.functional.pad(present > 0, (0, hidden))
    solve, annihilate, log_volume = _eliminate(E[:, ~seen])
    order = torch.cat([seen.nonzero(), (~seen).nonzero()])[:, 0].argsort()
    rows = torch.cat([annihilate, solve])[order]
    known = rows @ E[:, seen] @ increment[present > 0]
    offset = torch.nn.functional.pad((known * ~seen)[:, None], (mean.shape[-1] - 1, 0))
    standing = torch.nn.functional.pad(
        linalg.identity(G[:, observed:]), (0, mean.shape[-1] - hidden, observed, 0)
    )
    mean = rows @ mean - offset - standing
    return mean, rows @ noise @ rows.mT, known[:observed], log_det - log_volume


def _eliminate(columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A left inverse of a tall matrix, orthonormal rows that annihilate it, and its log-volume."""
    count = columns.shape[-1]
    basis = torch.linalg.qr(columns.detach(), mode="complete").Q.mT
    along, across = basis[:count], basis[count:]
    inverse = torch.linalg.solve(along @ columns, along)
    # Zero to rounding, this term carries the derivative, which a complete QR does not have.
    leak = across @ (columns - columns.detach()) @ inverse
    return inverse, across - leak, torch.linalg.slogdet(along @ columns).logabsdet
