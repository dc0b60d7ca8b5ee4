"""Compress a callable source f(x, t) to load vectors × signals."""
