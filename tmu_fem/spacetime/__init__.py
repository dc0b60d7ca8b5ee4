"""Waves on unstructured meshes of space and time, time coming last."""
