"""Engines that play pulses. They know no codes."""
