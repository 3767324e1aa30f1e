"""CSV files as spreadsheets save them. What could be read in two ways is refused, with the cause.

`sheet.py` splits a file into cells, `tables.py` finds the header and the rows below it, `numerals.py` reads the ways
to write a number, and `values.py` turns a table into the list or the matrix of a parameter. `frames.py` writes a
table from Python as such a file.
"""
