"""The eigenvalues of an equilibrium."""
