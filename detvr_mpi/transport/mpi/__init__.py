"""Everything about MPI and its launchers. No other folder imports mpi4py."""
