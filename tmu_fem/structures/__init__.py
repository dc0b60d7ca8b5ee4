"""What an engineer asks of a structure besides its motion: its modes and its steady response."""
