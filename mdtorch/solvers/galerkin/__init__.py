"""The default solver: networks for V and Z, fitted to the Bellman equation of a known model."""
