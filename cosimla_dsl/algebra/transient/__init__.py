"""Moves a vector through time on a finite set: step by step, by squaring, by implicit steps, or for ever."""
