"""An objective as the methods see it: a sum of terms, with everything that they ask of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from .._common import Floats, np
from .terms import AboveMean, AboveTarget, Hinge, Mean, Term


@dataclass(frozen=True)
class Formula:
    """``mean`` · E f + the ``hinges`` + ``constant``, for costs f.

    >>> formula = Formula.of([Mean(), AboveMean(scale=0.5)])
    >>> formula.value(np.array([0.0, 8.0]), np.array([0.5, 0.5]))
    5.0
    """

    mean: float
    hinges: tuple[Hinge, ...] = ()
    constant: float = 0.0

    @classmethod
    def of(cls, terms: Iterable[Term], constant: float = 0.0) -> "Formula":
        """Add up `terms`."""
        terms = list(terms)
        mean = sum(term.scale for term in terms if isinstance(term, Mean))
        hinges = tuple(term for term in terms if isinstance(term, Hinge) and term.scale > 0)
        return cls(mean, hinges, constant)

    @property
    def least_slope(self) -> float:
        """A floor on ∂objective/∂f_j, per unit of probability. Not negative means monotone."""
        return self.mean - sum(h.scale for h in self.hinges if isinstance(h, AboveMean))

    @property
    def targets(self) -> tuple[AboveTarget, ...]:
        """The hinges that separate by scenario as they stand."""
        return tuple(h for h in self.hinges if isinstance(h, AboveTarget))

    @property
    def coupled(self) -> tuple[Hinge, ...]:
        """The hinges whose threshold ties the scenarios together, as in (22)."""
        return tuple(h for h in self.hinges if not isinstance(h, AboveTarget))

    def value(self, costs: Floats, p: Floats) -> float:
        """The objective. An infinite cost decides it, but an impossible scenario earns nothing."""
        if not np.isfinite(costs).all():
            if np.isposinf(costs).any():
                return np.inf
            costs = np.where(p > 0, costs, 0.0)
            if not np.isfinite(costs).all():
                return -np.inf
        hinges = sum(hinge.value(costs, p) for hinge in self.hinges)
        return float(self.mean * (p @ costs) + hinges + self.constant)

    def support(self, costs: Floats, p: Floats) -> tuple[Floats, float]:
        """Slopes q ≥ 0 and a constant c with q·f + c ≤ objective(f), and equal at `costs`."""
        return self.minorant([hinge.steepest(costs, p) for hinge in self.hinges], p)

    def minorant(self, weights: Sequence[Floats], p: Floats) -> tuple[Floats, float]:
        """The slopes and constant that admissible `weights`, one array a hinge, stand for."""
        slopes, constant = self.mean * p, self.constant
        for hinge, h in zip(self.hinges, weights, strict=True):
            more_slopes, more_constant = hinge.minorant(h, p)
            slopes, constant = slopes + more_slopes, constant + more_constant
        return np.maximum(slopes, 0), constant

    def in_units(self, sign: float = 1.0, unit: float = 1.0, shift: float = 0.0) -> "Formula":
        """This objective, divided by `unit`, in terms of (sign · f) / unit − shift."""
        hinges = tuple(
            replace(h, target=sign * h.target / unit - shift) if isinstance(h, AboveTarget) else h
            for h in self.hinges
        )
        total = self.mean + sum(hinge.price for hinge in hinges)
        return Formula(self.mean, hinges, self.constant / unit + total * shift)

    def expectation_bound(self) -> "Formula":
        """The best multiple of E f that is nowhere above this objective."""
        return Formula(self.mean + sum(hinge.price for hinge in self.hinges), (), self.constant)

    def wait_and_see_bound(self, eta: float) -> "Formula":
        """Lemma 4.1: a separable objective that is not above this one wherever E f ≥ `eta`."""
        terms: list[Term] = [Mean(self.mean), *self.targets]
        constant = self.constant
        for hinge in self.coupled:
            terms.append(Mean(hinge.price))
            if isinstance(hinge, AboveMean) and np.isfinite(eta):
                terms += [Mean(-hinge.scale), AboveTarget(eta, scale=hinge.scale)]
                constant += hinge.scale * eta
        return Formula.of(terms, constant)
