"""What holds V and Z."""
