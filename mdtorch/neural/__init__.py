"""Mesh-free solvers: networks for V and Z, trained by mirror descent."""
