"""The adjoint of the filter's scan, against finite differences."""

import pytest
import torch

from cgfilter.core.scan import LinearSteps
from cgfilter.core.scan_gradient import filter_scan


@pytest.mark.parametrize(
    ("count", "batch", "observed", "hidden"), [(1, 1, 1, 1), (6, 2, 3, 2), (53, 1, 2, 3)]
)
def test_first_and_second_derivatives(generator, count, batch, observed, hidden):
    sizes = [(observed, hidden), (observed, 1), (hidden, hidden), (hidden, 1), (hidden, hidden)]
    shapes = [(count, batch, *size) for size in sizes] + [(1, batch, *size) for size in sizes[3:]]
    parts = [torch.randn(shape, dtype=torch.float64, generator=generator) / 2 for shape in shapes]

    def moments(H, y, F, f, shock, mean, root):
        return filter_scan(LinearSteps(H, y, F, f, shock @ shock.mT), (mean, root @ root.mT))

    parts = [part.requires_grad_() for part in parts]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(moments, parts, fast_mode=True)
        assert torch.autograd.gradgradcheck(moments, parts, fast_mode=True)
