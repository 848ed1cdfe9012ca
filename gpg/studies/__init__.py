"""Sweeps, error budgets, tuning and export."""
