"""The kinds of damping that are not a form: Rayleigh's, modal, attenuation, and a layer."""

import numbers
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from tmu_fem.runtime import checks
from tmu_fem.space import elements, fields

LEAST_Q = 2.0  # below it a medium creeps, and carries no wave
WIDEST_BAND = 1e6  # the ratio of its ends


@dataclass(frozen=True)
class Rayleigh:
    """The damping `alpha` M + `beta` K. A mode of frequency ω has the ratio (α/ω + βω) / 2."""

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        for name in ("alpha", "beta"):
            object.__setattr__(self, name, _not_negative(name, getattr(self, name)))

    @classmethod
    def fit(cls, ratio: float, omega1: float, omega2: float) -> "Rayleigh":
        """Return the one with that damping ratio at two angular frequencies, in rad per time."""
        ratio = _not_negative("ratio", ratio)
        omega1, omega2 = checks.positive("omega1", omega1), checks.positive("omega2", omega2)
        beta = 2 * ratio / (omega1 + omega2)
        return cls(beta * omega1 * omega2, beta)


@dataclass(frozen=True)
class ModalDamping:
    """The same damping `ratio` in every mode: 0.02 is 2% of critical. Rigid motion has none.

    Beside a `DrivenBoundary`, it acts on the motion relative to the static response to that.
    """

    ratio: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "ratio", _not_negative("ratio", self.ratio))


class Attenuation:
    """A loss whose quality factor `Q` is constant over `band` = (low, high), in cycles per time.

    Args:
        Q: a number, a UFL expression, a function, or a callable of x. It is 2 or more.
        band: the stiffness form is the real part of the modulus at its geometric mean.
        part: the part of the stiffness form that has this Q, such as the shear; by default all.
    """

    def __init__(self, Q: Any, band: ArrayLike, part: ufl.Form | None = None) -> None:
        self.Q, self.part = Q, part
        self.band: Any = band
        self._check()

    def _check(self) -> None:
        if not callable(self.Q):
            is_infinite = isinstance(self.Q, numbers.Real) and np.inf == self.Q
            self.Q = np.inf if is_infinite else checks.real("Q", self.Q)
            check_quality(self.Q)
        self.band = band = checks.measures("an Attenuation's band", self.band)
        if band.shape != (2,) or not 0 < band[0] < band[1]:
            raise ValueError(
                "an Attenuation's band must be (low, high) with 0 < low < high, got "
                f"{band.tolist()!s:.60}"
            )
        if band[1] > WIDEST_BAND * band[0]:
            raise ValueError(
                f"an Attenuation's band may span a factor of {WIDEST_BAND:.0e}, got {band.tolist()}"
            )

    def __repr__(self) -> str:
        part = "" if self.part is None else ", part=..."
        return f"Attenuation({self.Q}, {tuple(self.band.tolist())}{part})"


class PML:
    """A perfectly matched layer: the part of the mesh outside `box` absorbs waves.

    `box` is [lower corner, upper corner]. A side that lies on or past the mesh's boundary has no
    layer. The layer chooses its own profile, and should be half a wavelength deep or more.

    With `cross`, from 0 to 1, each side also stretches its own axes by that share. That is no
    perfect match, but calms a layer that grows in an elastic waveguide or an anisotropic solid.
    """

    def __init__(self, box: ArrayLike, *, cross: float = 0.0) -> None:
        self.box: Any = box
        self.cross = cross
        self._check()

    def _check(self) -> None:
        self.cross = checks.real("a PML's cross", self.cross)
        if not 0 <= self.cross <= 1:
            raise ValueError(f"a PML's cross must be from 0 to 1, got {self.cross}")
        corners = checks.measures("a PML's box", self.box)
        self.box = corners[:, None] if corners.shape == (2,) else corners
        if self.box.ndim != 2 or len(self.box) != 2 or not 1 <= self.box.shape[1] <= 3:
            raise ValueError(
                f"a PML's box must be [lower corner, upper corner], got shape {corners.shape}"
            )
        if np.any(self.box[0] > self.box[1]):
            raise ValueError(
                f"a PML's box must have its lower corner first, got {self.box.tolist()}"
            )

    def __repr__(self) -> str:
        cross = f", cross={self.cross}" if self.cross else ""
        return f"PML({self.box.tolist()}{cross})"


def check_quality(Q: float) -> None:
    if not Q >= LEAST_Q:
        raise ValueError(f"an Attenuation's Q must be {LEAST_Q:g} or more everywhere, got {Q:.3g}")


def check_damping(
    V: fem.FunctionSpace, terms: tuple[Any, ...], has_extra: bool, starts_static: bool
) -> None:
    """Refuse terms that are no damping on V, or do not go together or with the rest."""
    for term in terms:
        if isinstance(term, ufl.Form):
            fields.check_form(V, term, 2, "damping")
        elif isinstance(term, PML):
            _check_layer(V, term)
        elif isinstance(term, Attenuation):
            _check_attenuation(V, term)
        elif not isinstance(term, Rayleigh | ModalDamping):
            raise ValueError(
                "damping is Rayleigh(alpha, beta), ModalDamping(ratio), Attenuation(Q, band), "
                f"PML(box), a bilinear UFL form or a list of these, got {type(term).__name__}"
            )
    if (layers := sum(isinstance(term, PML) for term in terms)) > 1:
        raise ValueError("give one PML: its box has a layer on every side that leaves room")
    if layers and starts_static:
        raise ValueError(
            'u0="static" cannot go with a PML, which holds no static load; solve for the '
            "change from the static state"
        )
    if layers or any(isinstance(term, Attenuation) for term in terms):
        check_without_modes("a PML" if layers else "an Attenuation", terms, has_extra)


def check_without_modes(name: str, terms: tuple[Any, ...], has_extra: bool) -> None:
    """Refuse what needs modes, beside a term that has none."""
    if any(isinstance(term, ModalDamping) and term.ratio for term in terms):
        raise ValueError(f"ModalDamping cannot go with {name}, which has no modes; use Rayleigh")
    if has_extra:
        raise ValueError(
            f"extra cannot go with {name}, which has no modes to iterate on; give dashpots or a "
            "lossy region as a symmetric damping form, and a skew one as a part of extra"
        )


def _check_layer(V: fem.FunctionSpace, layer: PML) -> None:
    dim = V.mesh.geometry.dim
    layer._check()
    if V.mesh.topology.dim != dim:
        raise ValueError("a PML needs a flat mesh, not a curve or a surface in space")
    if layer.box.shape[1] < dim or layer.box[:, dim:].any():
        raise ValueError(f"a PML's box needs corners with {dim} coordinates, got {layer}")
    is_plain = all(
        not part.is_quadrature and not part.is_symmetric and part.map_type == basix.MapType.identity
        for part in elements.parts(V.ufl_element())
    )
    if not is_plain or V.element.needs_dof_transformations:
        raise ValueError(f"a PML needs Lagrange elements, got {V.ufl_element()}")


def _check_attenuation(V: fem.FunctionSpace, term: Attenuation) -> None:
    term._check()
    if callable(term.Q):
        fields.check_field(V.mesh, term.Q, (), "an Attenuation's Q")
    if term.part is not None:
        fields.check_form(V, term.part, 2, "an Attenuation's part")


def _not_negative(name: str, value: float) -> float:
    number = checks.real(name, value)
    if number < 0:
        raise ValueError(f"damping must not be negative, got {name} = {number}")
    return number
