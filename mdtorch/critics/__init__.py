"""The ways to fit V to a policy."""
