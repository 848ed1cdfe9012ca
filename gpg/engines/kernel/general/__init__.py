"""The steps that play any master equation, by Runge-Kutta integration."""
