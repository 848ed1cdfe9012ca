"""Device, noise and pulses as immutable values."""
