"""A constant equilibrium, or the fixed point of the map over one period."""
