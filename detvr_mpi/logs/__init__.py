"""The HDF5 log. Only `writer` imports h5py."""
