"""Rare events and rare switches between modes, by cloning the paths that come nearer to them."""
