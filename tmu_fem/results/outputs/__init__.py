"""What users ask of a solution besides its values: reactions, integrals and envelopes."""
