"""The Euler-Maruyama stepper, its step sizes, and the paths and episodes built on it."""
