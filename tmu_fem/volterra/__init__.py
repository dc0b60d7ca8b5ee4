"""The Volterra kernel: loads as polynomial panels, and the moments of Duhamel's formula."""
