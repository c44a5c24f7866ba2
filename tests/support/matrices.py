"""A positive definite `Matrix` of each kind."""

import numpy as np

from detvr_mpi.linalg.matrix import LowRank, Matrix

KINDS = ("scalar", "diagonal", "full", "low-rank")


def draw_matrix(kind, features, rank=3):
    random = np.random.RandomState(0)
    diagonal = np.exp(random.normal(size=features))
    if kind == "full":
        half = random.normal(size=(features, features + 1))
        return Matrix(half @ half.T, features)
    if kind == "low-rank":
        basis = np.linalg.qr(random.normal(size=(features, rank))).Q
        return LowRank.of(diagonal, basis, random.uniform(0, 0.999, basis.shape[1]))
    return Matrix(diagonal[:1] if kind == "scalar" else diagonal, features)
