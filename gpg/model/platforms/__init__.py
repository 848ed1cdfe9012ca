"""The effective model's parameters, from the figures on a device's data sheet.

Throughout, g is the matrix element of a qubit's coupling to the mode, and the detuning Δ is the
transition's frequency minus the mode's.
"""
