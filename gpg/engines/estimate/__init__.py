"""A quick estimate of a tree's figure and its gradient, for tuning."""
