"""Modes that damping couples: `decoupling` finds independent oscillators, `motion` mixes them."""
