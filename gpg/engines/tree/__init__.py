"""Cuts a tree of pulses into excursions, and walks it with the engines."""
