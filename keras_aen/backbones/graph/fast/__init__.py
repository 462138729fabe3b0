"""Rewrites that make a graph faster, and change its values only by rounding."""
