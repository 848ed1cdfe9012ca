"""Experiments compiled into trees of pulses, and their scores."""
