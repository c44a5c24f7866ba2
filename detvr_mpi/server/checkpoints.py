"""The parts of a checkpoint, each of which is the arrays whose names have its prefix."""

from detvr_mpi._utils.arrays import Arrays

SERVER = "server_"
SCALING = "scaling_"


def part(checkpoint: Arrays, prefix: str) -> Arrays:
    return {
        name.removeprefix(prefix): value
        for name, value in checkpoint.items()
        if name.startswith(prefix)
    }


def prefixed(arrays: Arrays, prefix: str) -> Arrays:
    return {prefix + name: value for name, value in arrays.items()}
