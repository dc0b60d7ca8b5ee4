"""Tests of the whole: the manual, the demos, the released interface, imports and MPI."""
