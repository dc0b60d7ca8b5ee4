"""The Krylov method: a growing basis, whose modes move exactly in time."""
