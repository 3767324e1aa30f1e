"""Turns a model with clocks into a ctmc that has the same answers, where there is one."""
