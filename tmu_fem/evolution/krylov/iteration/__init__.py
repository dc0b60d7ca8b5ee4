"""The Krylov method for a system with a further term b(t, u, u̇), which is found by iteration."""
