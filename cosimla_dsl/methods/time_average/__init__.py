"""Time averages."""
