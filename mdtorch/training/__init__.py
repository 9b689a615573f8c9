"""The Lightning module, and the loop that runs it."""
