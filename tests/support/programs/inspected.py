"""`detvr run`, after which each rank writes what it loaded and opened to rank<RANK>.json."""

import json
import sys
from pathlib import Path

from detvr_mpi.cli.main import main
from detvr_mpi.transport.mpi.launcher import Launch

opened = []
sys.addaudithook(lambda event, details: opened.append(str(details[0])) if event == "open" else None)
status = main(["run", *sys.argv[1:]])
facts = {"packages": sorted({name.split(".")[0] for name in sys.modules}), "opened": opened[:]}

from threadpoolctl import threadpool_info  # noqa: E402

facts["blas_threads"] = [pool["num_threads"] for pool in threadpool_info()]
launch = Launch.detect()
Path(f"rank{launch.rank if launch else 0}.json").write_text(json.dumps(facts))
sys.exit(status)
