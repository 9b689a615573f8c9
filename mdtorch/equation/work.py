"""How much work an equation is, so that grids and samples can be sized to take a like time."""

from mdtorch.equation.hjb import Equation

# Rough multiples of the work of a mirror step that has a closed form.
MULTISTART_WORK = 8
NEWTON_WORK = 3
MOST_NOISE_WORK = 24  # An action that moves the noise costs two for each of its coordinates.
REPLIES_WORK = 3
STEERING_WORK = 4  # A steered jump is summed over its sizes at every trial action.


def mirror_step_work(equation: Equation) -> float:
    """The work of one mirror step and its jumps, where 1 is that of a closed form."""
    problem = equation.problem
    search = 1
    if equation.traits.nonconvex:
        search = MULTISTART_WORK
    elif equation.traits.ill_conditioned:
        search = NEWTON_WORK
    if problem.controls_noise:
        search = max(search, min(2 * problem.actions.size, MOST_NOISE_WORK))
    if game := equation.traits.game:  # Unless H separates, each trial action needs its reply.
        search *= 2 if game.is_separable else REPLIES_WORK
    steered = sum(jump.steered for jump in problem.jumps)
    outcomes = sum(jump.size.dim + 3 if jump.size else 0.5 for jump in problem.jumps)
    return problem.actions.effort * search * (1 + STEERING_WORK * steered) + outcomes
