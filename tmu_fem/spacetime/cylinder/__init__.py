"""A wave problem as space-time meshes see it: Ω × (0, T), its medium, and its Dirichlet data."""
