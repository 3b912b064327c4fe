"""Reads and writes tables as people save them: CSV, TSV and xlsx.

The layout is inferred from the content, and a file that can be read in two ways is refused. Begin
at `read_table` in `read.py`. It makes a `Grid` of cells (`delimited.py` or `excel.py`), finds the
header and the columns in it (`layout.py`), and converts each column (`numbers.py`, `dates.py`).
`inputs.py` holds such a table against a model, and `write.py` goes the other way.
"""
