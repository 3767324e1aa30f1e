"""The checks that need no particular method."""
