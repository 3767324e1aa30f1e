"""Measures with a deadline: the law is moved through time on a window of states, and paths follow what leaves it."""
