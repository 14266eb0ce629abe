"""The solvers, each loaded on use by `interface.solve`."""
