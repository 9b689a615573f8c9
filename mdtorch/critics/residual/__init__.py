"""The residual critic: a small deep network, fitted to the Bellman residual at single points."""
