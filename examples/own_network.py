"""Your own network: a plain torch module holds V for the pendulum's swing-up.

The library still scales its inputs and its output, builds in the terminal cost, and fits it.
"""

from torch import nn

import mdtorch as md


def network(inputs, width=24):
    """Any module from (n, inputs) to (n, 1). Its activations should be smooth."""
    return nn.Sequential(
        nn.Linear(inputs, width),
        nn.LayerNorm(width),
        nn.GELU(),
        nn.Linear(width, width),
        nn.GELU(),
        nn.Linear(width, 1),
    )


def main(**settings):
    solution = md.solve(md.problems.pendulum(), network=network, **settings)
    print(solution.verdict)
    md.plot(solution)["value"].savefig("own_network.png")

    # The file holds the weights and no code, so loading takes the same function.
    solution.save("own_network", overwrite=True)
    loaded = md.load("own_network", network=network)
    hanging = [3.0, 0.0]
    print(f"V is {solution.value(0, hanging):.5f}, and {loaded.value(0, hanging):.5f} once loaded.")
    return solution, loaded


if __name__ == "__main__":
    main()
