"""The martingale critic: its paths, and the targets for V and ∇V along them."""
