"""Tables as people keep them, brought into a model's terms. They may come from a file or not.

`calendars.py` holds dated tables to one time zero, `long.py` gives each variable of a long table a
column, and `classes.py` reads headers that are the limits of size classes.
"""
