"""The search for unknowns at which a condition has mean 0 under a model's optimal law."""
