"""Files, units and validation, turned into immutable values."""
