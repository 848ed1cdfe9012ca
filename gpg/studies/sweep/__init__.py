"""Sweeps: the points of a grid, the workers that simulate them, and the folder that keeps them."""
