"""All that a client rank runs. It imports little: no h5py or matplotlib, and SciPy only at need."""
