"""Keeps results on disk: finished runs, states, and ensembles as they are computed.

`results.py` saves and loads in one go, in the forms of `formats.py`. For a streamed ensemble begin
at `stream.py`, which fills a Zarr store (`store.py`) in blocks with checksums. A store is resumed
(`admission.py`) if the call is the same (`identity.py`) and, after an upgrade, if members that are
computed again give the same values (`agreement.py`).
"""
