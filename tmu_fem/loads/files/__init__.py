"""`read_samples`, and the formats of records."""
