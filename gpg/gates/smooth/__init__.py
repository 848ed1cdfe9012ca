"""Smooth loops, from a plan for the device to the samples of their drives."""
