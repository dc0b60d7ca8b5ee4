"""The Chebyshev method: a series in M⁻¹K for a lumped mass, with no solve."""
