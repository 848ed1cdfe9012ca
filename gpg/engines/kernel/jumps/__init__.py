"""The fast steps for weak noise, which expand in the jumps between two rotations."""
