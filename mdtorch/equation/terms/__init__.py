"""The terms that add up to a policy's linear equation. A new one is listed in `terms_of`."""

from mdtorch.equation.terms.base import Term
from mdtorch.equation.terms.costs import Discount, RecursiveCost, RunningCost
from mdtorch.equation.terms.diffusion import Drift, Noise
from mdtorch.equation.terms.jumps import Jumps
from mdtorch.equation.terms.play import DRAWN, FIXED, Mixture, Play, Quadrature, Rule, Trials
from mdtorch.problem import Problem


def terms_of(problem: Problem) -> tuple[Term, ...]:
    """The terms that a problem's equation has."""
    terms: list[Term] = [RecursiveCost(problem) if problem.recursive else RunningCost(problem)]
    if problem.jumps:
        terms.append(Jumps(problem))
    return *terms, Discount(problem), Drift(problem), Noise(problem)
