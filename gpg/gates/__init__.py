"""Intentions turned into pulses. Gates know no engines."""
