"""The paper's model-free actor-critic, on tables."""
