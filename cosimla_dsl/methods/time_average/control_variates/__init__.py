"""A time average of f + Qh, where h is fitted to solve Poisson's equation (Henderson and Glynn 2002).

The long-run mean of Qh is 0 for any h with a finite mean, so a poor h costs time and never accuracy.
"""
