"""The martingale critic: a wide network, fitted to what the policy's paths cost."""
