"""The ways to find the implicit mirror step, for all the points of a batch at once."""
