"""The engine for when each branch carries one coherent state: no cutoff and no time step."""
