from detvr_mpi._utils.arrays import Floats, Indices, Ints

def scan(
    text: bytes, max_index: int, labels_only: bool
) -> tuple[Floats, Ints, Indices, Floats, Ints] | None: ...
