"""Reads and writes the files of EBTtool, which know their values only by position.

Begin at `exchange.py`, where a model supplies the dimensions and the names. Beneath it,
`states.py` parses .isf, .esf and .out files, and `controls.py` parses .cvf files.
"""
