"""The Hamilton-Jacobi-Bellman equation of a problem:

    min over a of { ∂ₜV + b·∇V + ½Tr(σσᵀ∇²V) − ρV + f + τ D_ψ(a, u⁰) + jumps } = λ,

where f may depend on V, and λ is 0 unless the cost is ergodic. V equals the cost that is due
where a path stops, and has no derivative across a reflecting boundary. Where one may stop or
intervene, the equation holds only where one waits; `complementarity` has the rest.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import torch
from torch import Tensor

from mdtorch.actions import Choice, Finite
from mdtorch.equation import action_terms, recursion
from mdtorch.equation import jumps as jump_terms
from mdtorch.equation.hamiltonian import Hamiltonian, Multistart, starting_points
from mdtorch.equation.interventions import Interventions
from mdtorch.equation.jumps import Rule, Transitions
from mdtorch.equation.mirror_step import LONGEST_STEP, minimise
from mdtorch.equation.strategy import Strategy
from mdtorch.equation.traits import Traits
from mdtorch.equation.value import Coefficients, Derivatives, Expansion, ValueModel
from mdtorch.problem import Problem
from mdtorch.problem.constraint import Constraint
from mdtorch.support import ValueFunction, dot, loops

REACH = 3.0
IN_THE_VALUE = frozenset(["discount", "recursive", "jumps"])  # the terms that put V itself into H
OTHER_TERMS = {"horizon", "average", "actions", "low, high", "Parameter", "Discrete"}
OBSTACLES = {"stop_cost", "stop_reward", "interventions"}


@dataclass(frozen=True)
class Equation:
    """A recursive cost is linearised about `value`, which is a cost in the user's unit."""

    TERMS: ClassVar = IN_THE_VALUE | OTHER_TERMS | OBSTACLES  # of `Task.terms`

    problem: Problem
    traits: Traits
    value: ValueFunction | None = None
    rule: Rule = "fixed"  # for the sizes of jumps in H
    strategy: Strategy | None = None  # by which paths stop and intervene. Without one they wait

    def about(self, v: ValueModel) -> "Equation":
        if not self.problem.recursive:
            return self
        return replace(self, value=lambda t, x: self.problem.unit * v._value_at(t, x))

    @cached_property
    def sampled(self) -> "Equation":
        """For training, where a few drawn sizes of each jump will do."""
        return replace(self, rule="own")

    @cached_property
    def interventions(self) -> Interventions:
        rate = 1 / self.typical_time + 1 / self.problem.horizon
        return Interventions(self.problem, self.problem.domain.chart, rate)

    # The linear equation of one policy

    def coefficients(
        self,
        t: Tensor,
        x: Tensor,
        choice: Choice,
        sigma: Tensor | None = None,
        value: Tensor | None = None,
    ) -> Coefficients:
        """Those of a mixture of finite actions are its means. A `sigma` or `value` is kept."""
        problem, primal = self.problem, choice.primal.to(x)
        penalty, value = problem.penalty(t, x, choice), self._value(t, x, value)
        if not (isinstance(problem.actions, Finite) and problem.controls.present):
            drift, discount, cost = self._under_action(t, x, primal, value)
            sigma = problem.sigma(t, x, primal) if sigma is None else sigma
            return Coefficients(drift, discount, cost + penalty, sigma)

        row, point = (primal > 1e-10).nonzero(as_tuple=True)  # usually few are in use
        weight, used = primal[row, point], (t[row], x[row], problem.actions.points.to(x)[point])

        def mean(values: Tensor) -> Tensor:
            weighted = weight.view(-1, *[1] * (values.ndim - 1)) * values
            return values.new_zeros(len(x), *values.shape[1:]).index_add(0, row, weighted)

        if sigma is None and problem.controls_noise and problem.compact:
            sigma = mean(problem.sigma(*used).square()).sqrt()
        elif sigma is None and problem.controls_noise:
            each = problem.diffusion(*used).double()
            covariance = mean(each @ each.mT)
            floor = 1e-12 * covariance.diagonal(0, 1, 2) + 1e-100
            sigma = torch.linalg.cholesky_ex(covariance + floor.diag_embed())[0].to(x)
        value = None if value is None else value[row]
        drift, discount, cost = map(mean, self._under_action(*used, value))
        sigma = problem.sigma(t, x) if sigma is None else sigma
        return Coefficients(drift, discount, cost + penalty, sigma)

    def under_action(
        self, t: Tensor, x: Tensor, a: Tensor, value: Tensor | None = None
    ) -> Coefficients:
        """The same for physical actions, and with σ as a matrix."""
        problem = self.problem
        drift, discount, cost = self._under_action(t, x, a, self._value(t, x, value))
        if problem.tau and problem.steers_smoothly:  # that of finite actions is their mixture's
            cost = cost + problem.penalty(t, x, problem.actions.near(a))
        return Coefficients(drift, discount, cost, problem.diffusion(t, x, a))

    def jumps(
        self,
        t: Tensor,
        x: Tensor,
        choice: Choice,
        count: int = jump_terms.NODES,
        rule: Rule = "own",
    ) -> Transitions | None:
        """The outcomes of the policy's jumps, at the nodes of a quadrature."""
        problem, actions, primal = self.problem, self.problem.actions, choice.primal.to(x)
        if not problem.jumps:
            return None
        if not (isinstance(actions, Finite) and problem.tau):
            return Transitions.of(problem, (t, x, actions.action(primal)), count, rule)
        each = (
            Transitions.of(problem, (t, x, a.expand(len(x), -1)), count, rule)
            for a in actions.points.to(x)
        )
        return Transitions.join(list(map(Transitions.scaled, each, primal.T)))

    def jump_term(
        self, t: Tensor, x: Tensor, choice: Choice, v: ValueModel, here: Tensor, rule: Rule = "own"
    ) -> Tensor:
        """What the jumps add to the residual, given V `here`."""
        jumps = self.jumps(t, x, choice, rule=rule)
        return jumps.applied_to(v._value_at, t, x, here) if jumps else torch.zeros_like(here)

    def drift(self, t: Tensor, x: Tensor, choice: Choice) -> Tensor:
        if isinstance(self.problem.actions, Finite):
            return self.coefficients(t, x, choice, sigma=x.new_empty(0)).drift
        return self.problem.drift(t, x, choice.primal.to(x))

    def residual(self, v: Expansion, under: Coefficients) -> Tensor:
        """The Bellman residual LV − ρV + f − λ, but for the `jump_term`."""
        return v.generator - under.discount * v.value + under.cost - v.ergodic_cost

    def residual_of(
        self,
        v: ValueModel,
        t: Tensor,
        x: Tensor,
        choice: Choice,
        rule: Rule = "own",
        after: ValueModel | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """V, its whole residual under a choice, and the size of the terms that make that up.

        Another V may serve `after` a jump.
        """
        if loops.tracing():  # the faster ways look at the numbers
            under = self.under_action(t, x, self.problem.actions.action(choice.primal).to(x))
            found = ValueModel.expansion_at(v, t, x, under.drift, under.sigma)
        else:
            under = self.coefficients(t, x, choice)
            found = v.expansion_at(t, x, under.drift, self.problem.matrix(under.sigma))
        size = found.generator.abs() + (under.discount * found.value).abs() + under.cost.abs()
        jumps = self.jump_term(t, x, choice, after or v, found.value, rule)
        return found.value, self.residual(found, under) + jumps, size

    def boundary_value(self, t: Tensor, x: Tensor, terminal: bool) -> Tensor:
        """The cost that is due at the horizon, or else on an absorbing boundary."""
        return self.problem.terminal_cost(x) if terminal else self.problem.exit_cost(t, x)

    def dirichlet_residual(self, v: ValueModel, t: Tensor, x: Tensor, terminal: bool) -> Tensor:
        return self.boundary_value(t, x, terminal) - v._value_at(t, x)

    def neumann_residual(self, gradient: Tensor, push: Tensor) -> Tensor:
        """What V gains from a reflecting boundary's push, which is free."""
        return dot(gradient, push)

    # The minimum over the actions

    def derivatives(
        self, v: ValueModel, t: Tensor, x: Tensor, gradient: Tensor | None = None
    ) -> Derivatives:
        """What H needs of V, and no more. A `gradient` that is given stands in for V's own."""
        needs_more = self.problem.controls_noise or self._sees_the_value
        if gradient is not None and not needs_more:
            return Derivatives(gradient)
        found = v.derivatives_at(t, x, hessian=self.problem.controls_noise)
        found = self.with_jumps(found, t, x, v._value_at)
        return found if gradient is None else found._replace(gradient=gradient)

    def with_jumps(self, v: Derivatives, t: Tensor, x: Tensor, value: ValueFunction) -> Derivatives:
        if not self.problem.controls_jumps or v.value is None:
            return v
        gains = torch.no_grad()(jump_terms.gains)(self.problem, t, x, v.value, value, self.rule)
        return v._replace(gains=gains, function=value)

    def hamiltonian(
        self, t: Tensor, x: Tensor, v: ValueModel | Derivatives, starts: Choice | None = None
    ) -> Hamiltonian:
        """The terms that the action moves. Given `starts`, it is searched from those."""
        problem, traits, actions = self.problem, self.traits, self.problem.actions
        admit = partial(self.admit, t, x)
        common = traits.action_curvature.to(x), problem.tau, problem.reference(t, x), admit
        if not problem.controls.present:
            return Hamiltonian(actions, 0 * x[:, :1], *common)
        v = self.derivatives(v, t, x) if isinstance(v, ValueModel) else v
        tabulate = partial(action_terms.tabulate, problem, t, x, v)
        if isinstance(actions, Finite):
            return Hamiltonian(actions, tabulate(actions.points), *common)

        def doubled() -> Hamiltonian:
            both = v.map(lambda part: torch.cat([part, part]))
            return self.hamiltonian(torch.cat([t, t]), torch.cat([x, x]), both)

        found = Hamiltonian(actions, partial(action_terms.rate, problem, t, x, v), *common)
        if starts := starts or self._starts:
            table = partial(tabulate, starts.primal)
            found = replace(found, multistart=Multistart(starts, table, doubled))
        if traits.ill_conditioned:
            found = replace(
                found, running_cost=partial(recursion.cost, problem, t, x, value=v.value)
            )
        return replace(found, special_actions=traits.special_actions)

    def greedy(
        self, t: Tensor, x: Tensor, v: ValueModel | Derivatives, length: float = LONGEST_STEP
    ) -> Choice:
        return minimise(self.hamiltonian(t, x, v), x.shape[0], length=length)

    def admit(self, t: Tensor, x: Tensor, choice: Choice, rate: float | None = None) -> Choice:
        """A nearby choice that keeps the state constraints, at their own rate or a stricter one."""
        if not ((rate or self.traits.may_violate) and self.problem.domain.constrains):
            return choice
        return Constraint(self.problem, t, x, rate or self.traits.approach_rate).admit(choice)

    def bound(self, step: Choice, anchor: Choice) -> Choice:
        """A step cut to a few times its anchor's size, for where V's errors leave H no minimum."""
        actions, start = self.problem.actions, anchor.primal.to(step.primal)
        reach = REACH * (start.abs() + actions.radii.to(start))
        move = step.primal - start
        cut = actions.near(actions.confine(start + move.nan_to_num().clamp(-reach, reach)))
        return step.where((move.abs() <= reach).all(1), cut)

    @property
    def may_run_away(self) -> bool:
        """Whether the costs alone do not give H a minimum."""
        return self.traits.ill_conditioned and not self.problem.actions.bounded

    # Typical sizes

    def typical_sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return self.problem.diffusion(t, x, self.traits.typical_action.to(x).expand(len(x), -1))

    def typical_variances(self, t: Tensor, x: Tensor) -> Tensor:
        action = self.traits.typical_action.to(x).expand(len(x), -1)
        return self.problem.variances(self.problem.sigma(t, x, action))

    @property
    def typical_time(self) -> float:
        """The mixing time, or the time to cross the domain, cut short by the discount."""
        truncation = self.problem.truncation
        if truncation and truncation.mixing_time is not None:
            return float(truncation.mixing_time)
        return 1 / (self.traits.crossing_rate + self.traits.discount + 1e-30)

    @property
    def effective_horizon(self) -> float:
        """How far ahead costs count."""
        discount = self.traits.discount
        time = min(self.problem.horizon, 1 / discount if discount else math.inf)
        return time if time < math.inf else self.typical_time

    @property
    def step_effort(self) -> float:
        """The work of a mirror step, where 1 is that of a closed form."""
        actions, traits = self.problem.actions, self.traits
        rounds = 8 if traits.nonconvex else 3 if traits.ill_conditioned else 1
        coupling = min(2 * actions.size, 24) if self.problem.controls_noise else 1
        steered = sum(jump.steered for jump in self.problem.jumps)
        outcomes = sum(jump.size.dim + 3 if jump.size else 0.5 for jump in self.problem.jumps)
        return actions.effort * max(rounds, coupling) * (1 + 4 * steered) + outcomes

    @cached_property
    def _sees_the_value(self) -> bool:
        return bool(self.problem.terms.keys() & IN_THE_VALUE)

    @cached_property
    def _starts(self) -> Choice | None:
        return starting_points(self.problem.actions) if self.traits.nonconvex else None

    def _value(self, t: Tensor, x: Tensor, given: Tensor | None) -> Tensor | None:
        """The V about which to linearise, if the cost is recursive and one is known."""
        if given is None and self.value:
            given = torch.no_grad()(self.value)(t, x) / self.problem.unit
        if given is None or not self.problem.recursive:
            return None
        return self.problem.admissible(given.detach().to(x))

    def _under_action(
        self, t: Tensor, x: Tensor, a: Tensor, value: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """b, ρ and f."""
        problem = self.problem
        drift, discount = problem.drift(t, x, a), problem.discount_rate(t, x, a)
        if not problem.recursive:
            return drift, discount, problem.running_cost(t, x, a)
        rate, rest = recursion.linearised(problem, t, x, a, value)
        return drift, discount + rate, rest
