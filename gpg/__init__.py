"""Pulse-level simulation of geometric phase gates."""
