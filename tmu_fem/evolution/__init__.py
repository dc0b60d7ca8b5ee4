"""Evolve M ü + C u̇ + K u = F, in time, as a short sum of vectors × functions of time.

This folder sees matrices, vectors and signals, and never a mesh or a form. A `System` goes in,
a `Method` works on it until a `Goal` is reached, and an `Evolution` comes out.
"""
