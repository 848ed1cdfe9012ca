"""Plays a whole tree on state vectors: the part without a jump exactly, and the rest by sampling.

docs/theory.md describes the method.
"""
