"""A matrix of probabilities or rates as a model.

`market.py`, `archive.py`, `spreadsheet.py` and `objects.py` read a `Matrix`, and `labels.py` matches its columns to its
rows. `sums.py` decides whether it is a chain, `rules.py` turns it into rules that read tables, and `written.py` into
.chain text. `document.py` puts these together.
"""
