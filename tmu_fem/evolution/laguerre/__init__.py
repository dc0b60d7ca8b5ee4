"""The Laguerre method: a series in time, with one solve for each term."""
