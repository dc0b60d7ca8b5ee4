"""`solve_wave` and `WaveSolver`: the steps of a solve, its error budget, and its warnings."""
