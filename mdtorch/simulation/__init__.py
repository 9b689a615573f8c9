"""The Euler-Maruyama stepper, its step sizes, and the paths and episodes that are built on it."""

from mdtorch.equation import Policy
from mdtorch.simulation.episodes import Experience, Outcome, ProblemSimulator, Simulator
from mdtorch.simulation.mixing import final_states, mixing_time
from mdtorch.simulation.occupation import Visit, bundled, visits
from mdtorch.simulation.paths import walk
from mdtorch.simulation.step import Step
from mdtorch.simulation.step_size import (
    Trial,
    accurate_steps,
    jump_rates,
    overshoot,
    refinement,
    step_rates,
    trial,
)
from mdtorch.simulation.stepper import euler_step, exit_chance, jump_step
from mdtorch.simulation.times import path_length, time_grid, with_pulses
