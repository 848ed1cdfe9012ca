"""How the registers are stored, and what acts on them without the mode."""
