"""Files, units and validation."""
