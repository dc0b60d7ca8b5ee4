"""Resolve a callable into polynomial panels, jumps and singularities included."""
