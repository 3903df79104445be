"""The two optimisation problems, each stated once as data, and their solvers."""
