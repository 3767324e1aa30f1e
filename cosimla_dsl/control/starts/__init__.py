"""Queries over several starts: which states those are, the plain queries that stand for them, and their answers."""
