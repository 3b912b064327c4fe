"""One individual in a constant environment: its course of life, R0 and the growth rate."""
