"""What is found out before a solve: traits, scales, the truncated domain, an initial guess."""
