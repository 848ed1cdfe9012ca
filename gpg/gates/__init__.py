"""Turns ideal gates and measurements into pulses. Gates know no engines."""
