"""Parameters from data, by maximum likelihood."""
