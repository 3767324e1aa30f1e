"""The ways to get from a compiled model to estimates, behind one protocol: `base.Analysis`."""
