"""The model-free solver: networks for V, q and Z, learned from transitions."""
