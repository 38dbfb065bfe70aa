"""The layered quasi-geostrophic equations: their parameters and their linear part."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from cgfilter.core.errors import InputError, require_number, require_positive
from cgfilter.core.tensors import trainable
from cgfilter.flows.modes import Modes
from cgfilter.flows.topography import TopographyLike, as_topography

_DEFECTIVE = 1e3  # the condition number beyond which eigenvectors are no usable basis
# Both only break ties, so that every machine gives the same eigenvectors in the same order.
_ORDER_TIE = 1e-6  # a growing wave and its decaying twin have one phase speed
_PHASE_TIE = 1e-9  # equal layers give entries of one size


class QGFlow:
    """Quasi-geostrophic flow in any number of layers, top first, on [-pi, pi)^2.

        dq/dt + J(psi, q) + U q_x + (beta - S U) psi_x = -drag lap(psi) - hyperviscosity lap^4(q)
        q = lap(psi) + S psi + h

    The drag and the topography h belong to the bottom layer. Two equal layers are the system of
    arXiv:2412.11042 (equations 16 to 18). The first five arguments may be tensors that require a
    gradient.

    Args:
        beta: The northward gradient of the Coriolis parameter.
        kd: The first baroclinic deformation wavenumber, which sets the size of the stretching S.
        shear: The mean flows U run evenly from `shear` at the top to `-shear` at the bottom.
        drag: The rate of the bottom friction.
        hyperviscosity: The factor on k^8 in the damping of q.
        topography: h: a function of x and y, a list of terms {kx, ky, cos, sin}, or None if flat.
        depths: Each layer's, in any unit.
        mean_flows: Each layer's U, in place of `shear`.
        reduced_gravities: Each interface's, in any unit; equal by default.
        damping: Any other loss at small scales, (layer, ring): the rate at which q - h decays
            where |k| rounds to 1, 2, ... The last ring's rate holds beyond it.
    """

    def __init__(
        self,
        beta: float | Tensor = 22.0,
        kd: float | Tensor = 10.0,
        shear: float | Tensor = 1.0,
        drag: float | Tensor = 9.0,
        hyperviscosity: float | Tensor = 1e-12,
        topography: TopographyLike = None,
        *,
        depths: Sequence[float] = (1.0, 1.0),
        mean_flows: Sequence[float] | None = None,
        reduced_gravities: Sequence[float] | None = None,
        damping: Tensor | None = None,
    ) -> None:
        require_number("beta", _plain(beta))
        require_number("shear", _plain(shear))
        require_positive("kd", _plain(kd))
        require_positive("drag", _plain(drag), or_zero=True)
        require_positive("hyperviscosity", _plain(hyperviscosity), or_zero=True)
        self.beta, self.kd, self.shear = beta, kd, shear
        self.drag, self.hyperviscosity = drag, hyperviscosity
        self.topography = as_topography(topography)
        if not isinstance(depths, Sequence) or len(depths) < 2:
            raise InputError("depths must list at least two layers, top first.")
        self.layers = len(depths)
        self.depths = tuple(require_positive("Each depth", depth) for depth in depths)
        interfaces = self.layers - 1
        gravities = (
            _listed("reduced_gravities", reduced_gravities, interfaces) or [1.0] * interfaces
        )
        self.reduced_gravities = tuple(
            require_positive("Each reduced gravity", g) for g in gravities
        )
        self._mean_flows = _listed("mean_flows", mean_flows, self.layers)
        if damping is not None and not _is_table(damping, self.layers):
            raise InputError(f"damping must be a tensor of finite rates, ({self.layers}, ring).")
        self.damping = damping

    @property
    def mean_flows(self) -> Tensor:
        """The zonal mean flow U of each layer, float64 (layer,)."""
        if self._mean_flows is not None:
            return _double(self._mean_flows)
        profile = torch.linspace(1, -1, self.layers, dtype=torch.float64, device="cpu")
        return _double(self.shear) * profile

    def stretching(self) -> Tensor:
        """The tridiagonal matrix S, float64 (layer, layer)."""
        depths = _double(self.depths)
        # From psi to its jump across each interface, which displaces that against its gravity.
        jumps = torch.eye(self.layers, dtype=torch.float64, device="cpu").diff(dim=0)
        stiffness = jumps.T @ (jumps / _double(self.reduced_gravities)[:, None])
        # Scaled so that the first baroclinic mode, which follows the barotropic one, has -kd^2.
        first = torch.linalg.eigvalsh(stiffness / torch.outer(depths, depths).sqrt())[1]
        return -(_double(self.kd) ** 2 / first) * stiffness / depths[:, None]

    def potential_vorticity(self, modes: Modes, psi: Tensor) -> Tensor:
        """q = lap(psi) + S psi + h.

        Args:
            modes: Those of `psi`.
            psi: The stream function's coefficients, complex (..., layer, mode).

        Returns:
            The coefficients of q, of the same shape.
        """
        vorticity = torch.einsum("kij,...jk->...ik", self.vorticity_operator(modes).to(psi), psi)
        return vorticity + self.bottom_vorticity(modes).to(psi)

    def eigenmodes(self, modes: Modes) -> tuple[Tensor, Tensor]:
        """The linear waves, which without damping and topography evolve as exp(i frequency t).

        The eigenvectors depend on |k| alone, which also settles kx = 0. Where they are nearly
        parallel, the vertical normal modes stand in for them.

        Args:
            modes: The wavenumbers.

        Returns:
            Complex frequencies (mode, eigenmode), and unit eigenvectors (mode, layer, eigenmode).
        """
        speeds, vectors = torch.linalg.eig(self.wave_speeds(modes).detach())
        order = (speeds.real + _ORDER_TIE * speeds.imag).argsort(-1, descending=True)
        speeds = speeds.gather(-1, order)
        vectors = vectors.take_along_dim(order[:, None], -1)
        defective = ~(torch.linalg.cond(vectors) < _DEFECTIVE)
        vectors[defective] = torch.linalg.eig(self.stretching().detach()).eigenvectors
        # Each eigenvector's phase is fixed by making its largest entry positive.
        layer = torch.arange(self.layers, dtype=torch.float64, device="cpu")[:, None]
        sizes = vectors.abs() + _PHASE_TIE * layer
        largest = vectors.gather(1, sizes.argmax(1, keepdim=True))
        return modes.kx[:, None] * speeds, vectors / largest.sgn()

    def replace(self, **changes: object) -> "QGFlow":
        """A copy with other values of some attributes. They are not checked.

        Args:
            **changes: The values by their attributes' names, such as `beta=111.0`.

        Returns:
            The new flow.
        """
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def describe(self) -> dict[str, object]:
        """Everything that the dynamics depend on, as plain numbers."""
        bottom = self.topography
        terms = zip(
            bottom.kx.tolist(), bottom.ky.tolist(), bottom.coefficients.tolist(), strict=True
        )
        scalars = ("beta", "kd", "drag", "hyperviscosity")
        return {
            **{name: _double(getattr(self, name)).item() for name in scalars},
            "depths": self.depths,
            "mean_flows": self.mean_flows.tolist(),
            "reduced_gravities": self.reduced_gravities,
            **({} if self.damping is None else {"damping": self.damping.tolist()}),
            # Rounded, so that a function and the list of its modes are the same bottom.
            "topography": sorted(
                [kx, ky, round(c.real, 10) + 0.0, round(c.imag, 10) + 0.0] for kx, ky, c in terms
            ),
        }

    @property
    def trainable(self) -> bool:
        """Whether any parameter requires a gradient."""
        scalars = (self.beta, self.kd, self.shear, self.drag, self.hyperviscosity)
        return trainable(*scalars, self.topography.coefficients, self.damping)

    def vorticity_operator(self, modes: Modes) -> Tensor:
        """M = S - |k|^2 I, in q = M psi + h.

        Args:
            modes: The wavenumbers.

        Returns:
            float64 (mode, layer, layer).
        """
        return self.stretching() - modes.k_squared[:, None].expand(-1, self.layers).diag_embed()

    def bottom_vorticity(self, modes: Modes) -> Tensor:
        """The topography's part h of q, which is zero above the bottom layer.

        Args:
            modes: The wavenumbers.

        Returns:
            complex128 (layer, mode).
        """
        return torch.nn.functional.pad(self.topography.on(modes)[None], (0, 0, self.layers - 1, 0))

    def wave_speeds(self, modes: Modes) -> Tensor:
        """C in dpsi/dt = i kx C psi, the undamped linear dynamics.

            C = -M^-1 (diag(U) M + diag(beta - S U))

        Args:
            modes: The wavenumbers.

        Returns:
            float64 (mode, layer, layer).
        """
        vorticity, flows = self.vorticity_operator(modes), self.mean_flows
        gradient = _double(self.beta) - self.stretching() @ flows  # of the mean q, northward
        return -torch.linalg.solve(vorticity, flows[:, None] * vorticity + gradient.diag())

    def linear_terms(
        self, modes: Modes, closure: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """L, c and M^-1 in dpsi/dt = L psi + c - M^-1 J(psi, q).

        Args:
            modes: The wavenumbers.
            closure: (mode, layer, layer + 1). It is added to L and, by its last column, to c.

        Returns:
            L (mode, layer, layer), c (layer, mode) and M^-1 (mode, layer, layer), all complex128.
        """
        inverse = torch.linalg.inv(self.vorticity_operator(modes)).to(torch.complex128)
        ikx = 1j * modes.kx.double()
        viscosity = _double(self.hyperviscosity) * modes.k_squared**4
        # The drag acts on the bottom layer's q and depends on its psi, so it fills the last column.
        friction = _double(self.drag) * modes.k_squared[:, None] * inverse[..., -1]
        operator = (
            ikx[:, None, None] * self.wave_speeds(modes)
            + torch.nn.functional.pad(friction[..., None], (self.layers - 1, 0))
            - viscosity[:, None].expand(-1, self.layers).diag_embed()
        )
        if self.damping is not None:
            rings = rings_of(modes).clamp(max=self.damping.shape[1] - 1)
            rates = _double(self.damping).T[rings, :, None]
            operator = operator - inverse @ (rates * self.vorticity_operator(modes)).to(inverse)
        # The bottom layer's q holds h, which its mean flow advects and the hyperviscosity damps.
        source = -(ikx * self.mean_flows[-1] + viscosity) * self.topography.on(modes)
        forcing = inverse[..., -1].T * source
        if closure is not None:
            closure = closure.to("cpu", operator.dtype)
            operator, forcing = operator + closure[..., :-1], forcing + closure[..., -1].T
        return operator, forcing, inverse


def rings_of(modes: Modes) -> Tensor:
    """The ring of each mode, (mode,): 0 where |k| rounds to 1."""
    return modes.k_squared.sqrt().round().long() - 1


def _is_table(rates: object, layers: int) -> bool:
    if not isinstance(rates, Tensor) or rates.ndim != 2:
        return False
    return len(rates) == layers and rates.numel() > 0 and bool(rates.isfinite().all())


def _plain(value: object) -> object:
    return value.item() if isinstance(value, Tensor) and value.numel() == 1 else value


def _double(value: float | Tensor | Sequence[float]) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def _listed(name: str, values: Sequence[float] | None, count: int) -> tuple[float, ...] | None:
    if values is None:
        return None
    if not isinstance(values, Sequence) or len(values) != count:
        raise InputError(f"{name} must list {count} numbers to go with depths, not {values!r}.")
    return tuple(require_number(f"Each of {name}", value) for value in values)
