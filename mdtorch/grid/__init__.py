"""Markov chains on a grid: the nodes, the moves, jumps and obstacles, and Howard's algorithm.

The initial guess is such a chain on few nodes, and the `fdm` solver is one on ever more.
"""
