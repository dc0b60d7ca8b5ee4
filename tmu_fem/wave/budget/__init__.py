"""The error budget: how `tol` is shared, when to stop, and what to tell the user."""
