"""What every solver needs of its process: checks, MPI, signals, threads and files."""
