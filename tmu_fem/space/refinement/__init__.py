"""Finer meshes, with their tags and the embedding of a coarser space."""
