"""The residual critic: its points, their weights, and the residuals inside and on the boundary."""
