"""A proven bound on the error of a Krylov basis. docs/error-bound.md has the proof."""
