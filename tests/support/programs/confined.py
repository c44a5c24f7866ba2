"""`detvr run` in a process whose memory the other ranks may not read, as in some containers."""

import ctypes
import sys

from detvr_mpi.cli.main import main

PR_SET_DUMPABLE = 4
CAPABILITY_VERSION_3 = 0x20080522

libc = ctypes.CDLL(None)
no_capabilities = (ctypes.c_uint32 * 6)()
assert libc.capset((ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0), no_capabilities) == 0
assert libc.prctl(PR_SET_DUMPABLE, 0, 0, 0, 0) == 0
sys.exit(main(["run", *sys.argv[1:]]))
