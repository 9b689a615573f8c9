"""Learn a policy from a simulator alone: heat a room to 20 °C through a cold night.

Run it with `python examples/thermostat.py`. It needs the gym extra.
"""

import gymnasium
import numpy as np

import mdtorch as md
from mdtorch.gym import from_env

HOURS = 12


class Thermostat(gymnasium.Env):
    """The heater is off, low or high for an hour at a time. Power is dearer after midnight."""

    observation_space = gymnasium.spaces.Box(5.0, 30.0, shape=(1,))
    action_space = gymnasium.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hour, self.temperature = 0, self.np_random.uniform(14, 24)
        return self._observe(), {}

    def step(self, action):
        price = 0.2 if self.hour < 6 else 0.8
        loss = 0.1 * (self.temperature - 8)
        self.temperature += 1.3 * action - loss + 0.3 * self.np_random.normal()
        self.hour += 1
        cost = price * action + 0.2 * (self.temperature - 20) ** 2
        return self._observe(), -cost, False, self.hour == HOURS, {}

    def _observe(self):
        return np.array([self.temperature], dtype=np.float32).clip(5, 30)


def main(transitions=100_000, **settings):
    simulator = from_env(Thermostat, steps=HOURS)
    solution = md.solve(simulator, solver="td", transitions=transitions, **settings)
    print(f"mean cost of a night: {solution.diagnostics['cost']:.2f}")
    print(solution.verdict)
    for temperature in (16.0, 20.0, 23.0):
        print(
            f"at {temperature:.0f} °C, set the heater to {solution.action(0, [temperature])[0]:.0f}"
        )
    md.plot(solution)["policy"].savefig("thermostat.png")
    return solution


if __name__ == "__main__":
    main(batch_size=5000, iterations=80)
