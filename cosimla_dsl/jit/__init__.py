"""The way from Python functions to machine code."""
