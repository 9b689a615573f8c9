"""Finite differences in one, two or three dimensions."""
