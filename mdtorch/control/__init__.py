"""The mathematics that solvers share: Hamiltonian, mirror step, paths, episodes and scales."""
