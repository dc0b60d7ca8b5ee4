"""The motion of driven boundaries: continuous signals, and fields g(x, t) in few terms."""
