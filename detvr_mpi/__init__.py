"""Compressed, variance-reduced distributed optimisation with matrix stepsizes, over MPI.

The public interface is the command line and the log format; the modules are internal.
This file imports nothing, so that the command can limit BLAS threads before NumPy loads.
"""

__version__ = "0.1.0"
