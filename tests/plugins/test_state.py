"""Whatever a user's part holds, a resumed run has it as it was, or is refused."""

import shutil
from pathlib import Path
from textwrap import dedent

import numpy as np
import pytest
from scipy import sparse

from detvr_mpi import InputError, fit
from tests.support.jobs import PROGRAMS, assert_same_run, attempt, read_log, run, spawn
from tests.support.problems import generate
from tests.support.programs import stateful
from tests.support.programs.own import Descent, Sample, Squares

pytestmark = pytest.mark.slow

KEPT = [
    *("CallableObject", "MadeAtTheStart", "Private", "Closure", "Partial", "BoundMethod"),
    *("Nested", "Aliased", "Switching", "Decaying", "Drawing", "Library", "OnClients", "Tracing"),
]
REFUSED = {
    "InTheClass": "the run changed InTheClass.push",
    "InAGlobal": "the run changed BUFFER",
    "InAGlobalGenerator": "the run changed RATES",
    "InADefault": "the run changed default 1 of push",
    "InTheClientsClass": "the run changed Counting.calls",
    "InAGenerator": "cannot keep the method-wrapper in InAGenerator.rate",
    "InALibrarysObject": "in InALibrarysObject.rate",
}


@pytest.fixture
def flags():
    shutil.copy(PROGRAMS / "stateful.py", "my.py")
    shutil.copy(PROGRAMS / "own.py", "own.py")
    return [*generate().write_shards(), "--tol", 0]


def begin(*flags, **how):
    outcome = attempt(*flags, "--rounds", 3, "--out", "log.h5", **how)
    assert outcome.status == 0, outcome.err


def resume(*flags, rounds=9, **how):
    return attempt("--resume", "log.h5", *flags, "--rounds", rounds, **how)


@pytest.mark.parametrize("name", KEPT)
def test_state_is_kept(flags, name):
    named = ["--method", f"my.py:{name}"]
    begin(*flags, *named)
    for rounds in (6, 9):
        outcome = resume(*named, rounds=rounds)
        assert (outcome.status, outcome.err) == (0, "")
    assert_same_run(run(*flags, *named, "--rounds", 9), read_log("log.h5"), but=["monitor_bytes"])


@pytest.mark.mpi
def test_a_clients_callable_is_kept_on_other_ranks(flags):
    named = ["--method", "my.py:OnClients", "--objective", "own.py:Squares"]
    begin(*flags, *named, ranks=3)
    assert resume(*named).status == 0
    assert_same_run(run(*flags, *named, "--rounds", 9), read_log("log.h5"), but=["monitor_bytes"])


@pytest.mark.parametrize("name", REFUSED)
def test_state_that_cannot_be_kept_may_run_but_not_resume(flags, name):
    named = ["--method", f"my.py:{name}"]
    begin(*flags, *named)
    before = read_log("log.h5")
    assert REFUSED[name] in resume(*named).error()
    assert read_log("log.h5")["objective"].tolist() == before["objective"].tolist()


def test_an_instance_in_hand_keeps_its_state_and_is_left_untouched(flags):
    method = stateful.CallableObject()
    settings = {"shards": "shards", "method": method, "tol": 0}
    fit(**settings, rounds=3, out="log.h5")
    resumed, whole = fit(**settings, rounds=9, resume="log.h5"), fit(**settings, rounds=9)
    assert resumed.model.weights.tolist() == whole.model.weights.tolist()
    assert method.push.buffer == 0


def holding(base, value):
    part = base()
    part.extra = value
    return part


DATA = {
    "array": lambda k: np.arange(2000.0) + k * (np.arange(2000) == 1000),
    "shape": lambda k: np.zeros((1 + k, 2 - k)),
    "sparse": lambda k: sparse.eye_array(3, k=k),
    "nested": lambda k: {"a": [(1, {2 + k})]},
    "object": lambda k: holding(stateful.Momentum, k),
    "closure": lambda k: lambda: k + 1,
    "function": lambda k: [np.sin, np.cos][k],
    "masked": lambda k: np.ma.array([1, 2], mask=[0, k]),
}


@pytest.mark.parametrize(
    ("base", "kind"), [*((Squares, kind) for kind in DATA), (Sample, "array"), (Descent, "array")]
)
def test_a_part_whose_data_changed_is_refused(flags, base, kind):
    def attempt_with(version, **options):
        setting = base.__base__.__name__.lower()
        return fit(shards="shards", **{setting: holding(base, DATA[kind](version))}, **options)

    attempt_with(0, rounds=2, out="log.h5")
    before = Path("log.h5").read_bytes()
    with pytest.raises(InputError, match=rf"in {base.__name__}, (extra|k) has changed"):
        attempt_with(1, rounds=4, resume="log.h5")
    assert Path("log.h5").read_bytes() == before
    assert attempt_with(0, rounds=4, resume="log.h5").history.round[-1] == 4


LOADED = {
    "_pull": "def __init__(self): self._pull = np.load(HERE / 'pull.npy')",
    "Pulled.pull": "pull = np.load(HERE / 'pull.npy')",
    "PULL": "def pull(self): return PULL",
}


@pytest.mark.parametrize("name", LOADED)
def test_a_file_may_move_but_the_data_that_it_loads_may_not_change(flags, name, monkeypatch):
    np.save("pull.npy", np.ones(7))
    source = f"""
        from pathlib import Path
        HERE = Path(__file__).parent
        PULL = np.load(HERE / 'pull.npy')
        class Pulled(Squares):
            {LOADED[name]}
    """
    Path("own.py").write_text(Path("own.py").read_text() + dedent(source))
    named = ["--objective", "own.py:Pulled"]
    begin(*flags, *named)
    shutil.copytree(".", "moved")
    monkeypatch.chdir("moved")
    assert resume(*named, rounds=6).status == 0
    np.save("pull.npy", np.zeros(7))
    assert f"in own.py:Pulled, {name} has changed" in resume(*named).error()


def test_an_edit_to_a_function_that_the_file_imports_is_refused(flags):
    source = "\nimport helper\nDescent.choose_gamma = lambda *_: helper.gamma()"
    Path("own.py").write_text(Path("own.py").read_text() + source)
    Path("helper.py").write_text("def gamma(): return 0.1\n")
    named = ["--method", "own.py:Descent"]
    assert spawn(*flags, *named, "--rounds", 3, "--out", "log.h5").status == 0
    assert spawn("--resume", "log.h5", *named, "--rounds", 6).status == 0
    Path("helper.py").write_text("def gamma(): return 0.25\n")
    refused = spawn("--resume", "log.h5", *named, "--rounds", 9)
    assert "helper.gamma has changed" in refused.error()


def test_a_record_that_a_part_keeps_of_its_calls_is_no_change(flags):
    seen, count = [], 0

    class Watched(Squares):
        def value(self, x):
            nonlocal count
            count += 1
            seen.append(x)
            return super().value(x)

    fit(shards="shards", objective=Watched, rounds=2, out="log.h5")
    assert fit(objective=Watched, rounds=4, resume="log.h5").history.round[-1] == 4


def test_a_script_may_change_the_arguments_that_its_part_does_not_read(flags):
    program = """
        import argparse
        import detvr_mpi
        from own import Squares

        parser = argparse.ArgumentParser()
        for name in ("shift", "rounds"):
            parser.add_argument(name, type=int)
        args = parser.parse_args()

        class Shifted(Squares):
            def value(self, x):
                return self.link(super().value(x)) + args.shift

        def shifted(link):
            objective = Shifted()
            objective.link = link
            return {"objective": objective, "shards": "shards", "rounds": args.rounds}

        if args.rounds == 2:
            detvr_mpi.fit(**shifted(lambda value: value), out="log.h5")
        else:
            detvr_mpi.fit(**shifted(lambda value: value), resume="log.h5")
    """
    Path("job.py").write_text(dedent(program))
    assert spawn(0, 2, program=["job.py"]).status == spawn(0, 4, program=["job.py"]).status == 0
    assert "in Shifted, args.shift has changed" in spawn(1, 6, program=["job.py"]).err


@pytest.mark.mpi
def test_data_that_only_one_rank_holds_may_not_change(flags):
    program = """
        import numpy as np
        from mpi4py import MPI
        import detvr_mpi
        from own import Squares

        rank, objective = MPI.COMM_WORLD.rank, Squares()
        objective.pull = np.full(3, rank)
        detvr_mpi.fit(shards="shards", objective=objective, rounds=2, out="log.h5")
        detvr_mpi.fit(objective=objective, rounds=4, resume="log.h5")
        objective.pull += 5 * (rank == 2)
        try:
            detvr_mpi.fit(objective=objective, rounds=6, resume="log.h5")
        except detvr_mpi.InputError as error:
            if rank == 0:
                print(error)
    """
    Path("job.py").write_text(dedent(program))
    assert "in Squares, pull has changed" in spawn(program=["job.py"], ranks=3).out
