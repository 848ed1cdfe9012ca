"""Angular momentum and permutation-symmetric states: no mode, no time."""
