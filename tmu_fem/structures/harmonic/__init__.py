"""The steady response to harmonic loads, at many frequencies from one basis."""
