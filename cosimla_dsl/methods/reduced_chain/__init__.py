"""The reduced chain."""
