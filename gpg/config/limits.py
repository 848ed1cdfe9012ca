"""Limits on input, far above real use. docs/config.md states them."""

FORMAT_VERSION = 1
MAX_FILE_BYTES = 16 << 20
MAX_DEPTH = 32
MAX_VALUES = 1_000_000
MAX_QUBITS = 300
MAX_SWEEP_POINTS = 1_000_000
MAX_MAGNITUDE = 1e30
MAX_RATE_OVER_CHI = 1e12
