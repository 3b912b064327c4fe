"""Reads and writes the files of EBTtool, which know their values only by position.

Begin at `exchange.py`, where a model supplies the dimensions and the names. Beneath it,
`states.py` parses .isf and .esf files, `controls.py` .cvf files, and `outputs.py` .out files.
"""
