"""Optimises an experiment's pulses for its device and noise."""
