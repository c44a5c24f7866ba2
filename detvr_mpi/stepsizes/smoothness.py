"""The clients' smoothness matrices, as the server holds them."""

from functools import cached_property

import numpy as np

from detvr_mpi.arrays import FLOAT_SIZE, Floats, triangle_size, unpack_triangle
from detvr_mpi.errors import InputError
from detvr_mpi.stepsizes import spectra

# Set-up solves a dense eigenproblem for each client, and one MPI message holds under 2 GiB.
MAX_FEATURES = 2048
MAX_TOTAL_BYTES = 2_000_000_000
# The rules multiply entries of L with one another.
_MAX_ENTRY = 1e150


def check_size(clients: int, features: int) -> None:
    """Refuse a problem whose L_i would not fit, before any of them is formed."""
    total = clients * triangle_size(features) * FLOAT_SIZE
    if features > MAX_FEATURES or total > MAX_TOTAL_BYTES:
        raise InputError(
            f"the stepsize needs a {features:,} x {features:,} matrix from each of {clients:,} "
            f"clients, {total / 1e9:,.1f} GB in all; the limits are {MAX_FEATURES:,} features and "
            f"{MAX_TOTAL_BYTES / 1e9:.0f} GB, so use fewer features or fewer clients"
        )


class Smoothness:
    """The L_i, as upper triangles of shape (n, d(d+1)/2), and their mean L."""

    def __init__(self, triangles: Floats, features: int) -> None:
        if not triangles.max() <= _MAX_ENTRY:
            raise InputError(
                f"the smoothness matrix has entries above {_MAX_ENTRY:g}; "
                "scale the features down, or lower --lam"
            )
        if not triangles.any():
            raise InputError("every feature is zero and --lam is 0, so there is nothing to fit")
        self._triangles = triangles
        self.clients = len(triangles)
        self.features = features
        self.mean = unpack_triangle(triangles.mean(axis=0), features)

    @cached_property
    def inverse(self) -> Floats:
        """L⁻¹."""
        try:
            return spectra.inverse(self.mean)
        except np.linalg.LinAlgError:
            raise InputError(
                "the smoothness matrix L is singular, as some features are unused or depend on "
                "others; raise --lam, or use --shape identity with --rule tight"
            ) from None

    def largest_eigenvalues(self, factor: Floats) -> Floats:
        """λmax(Q L_i) for each client, where Q is the positive semidefinite `factor`."""
        root = spectra.root(factor)
        matrices = (unpack_triangle(triangle, self.features) for triangle in self._triangles)
        return np.array([spectra.largest_eigenvalue(root @ each @ root.T) for each in matrices])

    def weighted_mean(self, weights: Floats) -> Floats:
        """The mean of w_i L_i."""
        return unpack_triangle(weights @ self._triangles / self.clients, self.features)
