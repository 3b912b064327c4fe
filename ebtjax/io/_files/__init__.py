"""Reads the bytes of a file as text, and writes a file whole or not at all.

`decode.py` finds the encoding from a byte-order mark or else by trial, within a memory limit.
`atomic.py` writes a draft beside the target and then renames it.
"""
