"""The fast steps for weak noise, which sample the jumps between two rotations."""
