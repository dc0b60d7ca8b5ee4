"""A further term g(t, u, du) in the oscillator. It is found as a load, window by window."""
