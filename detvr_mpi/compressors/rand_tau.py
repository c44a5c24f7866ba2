"""The Rand-τ sketch."""

import numpy as np

from detvr_mpi import kernels
from detvr_mpi.arrays import FLOAT_SIZE, Bytes, Floats
from detvr_mpi.draws import Stream, stream_key


class RandTau:
    """S(u) keeps τ of the d entries of u, chosen uniformly, and scales them by d/τ.

    A message is the τ indices, in the narrowest unsigned type that holds d − 1, and then the τ
    scaled float64 values. `first_client` is the number of the client whose vector comes first.
    """

    def __init__(self, features: int, tau: int, seed: int, first_client: int = 0) -> None:
        self._features = features
        self._tau = tau
        self._key = stream_key(seed, Stream.SKETCH)
        self._first_client = first_client
        self._index_size = np.min_scalar_type(features - 1).itemsize
        self._kernel = kernels.active()
        self.message_size = tau * (self._index_size + FLOAT_SIZE)

    def encode(self, vectors: Floats, round_number: int) -> Bytes:
        """Compress each client's row of `vectors`, shape (n, d), into (n, message_size) bytes."""
        return self._kernel.rand_tau_encode(
            vectors, self._tau, self._index_size, self._key, round_number, self._first_client
        )

    def add_each(self, messages: Bytes, vectors: Floats) -> None:
        """Add what each message stands for to its client's row of `vectors`, in place."""
        self._kernel.rand_tau_add(messages, self._tau, self._index_size, vectors)

    def mean(self, messages: Bytes) -> Floats:
        """The mean of what the messages stand for, summed in client order, shape (d,)."""
        total = np.zeros((1, self._features))
        self._kernel.rand_tau_add(messages, self._tau, self._index_size, total)
        return total[0] / len(messages)

    def variance(self, weight: Floats) -> Floats:
        """V(W), with E‖S(u) − u‖²_W = uᵀV(W)u: it is (d − τ)/(τ(d − 1)) · (d diag(W) − W)."""
        d, tau = self._features, self._tau
        if tau == d:
            return np.zeros_like(weight)
        return (d - tau) / (tau * (d - 1)) * (d * np.diag(np.diag(weight)) - weight)
