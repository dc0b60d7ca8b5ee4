"""Gradients of traces, and least-squares fits, by one more solve."""
