"""The derivative of each term of a problem by the controls, as a `pull` and as a `push`."""
