"""Curves of equilibria, and of their special points."""
