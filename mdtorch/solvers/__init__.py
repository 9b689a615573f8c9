"""The solvers, a folder each, behind one interface. None imports another."""
