"""What XLA needs to be fast on a CPU. Nothing here changes a value beyond rounding.

Begin at `formulas.py`, which joins a model's rates into one graph, and `fusion.py`, which says
where XLA stores an array.
"""
