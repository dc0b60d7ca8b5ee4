"""`solve_wave`: the error budget, the projection in time, and the solution."""
