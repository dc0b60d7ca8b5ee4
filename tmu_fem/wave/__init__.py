"""The wave equation on a tensor product of a DOLFINx space with a time mesh."""
