"""What a wave solve returns: the projection on a time mesh, and the solution that users get."""
