"""`help()` is enough: all that is public has its parameters, its results and a working example."""

import dataclasses
import doctest
import inspect
import re

import pytest

import detvr_mpi
import detvr_mpi.sklearn
from detvr_mpi import checks, parts

PUBLIC = {
    name: getattr(module, name)
    for module in (detvr_mpi, parts, checks, detvr_mpi.sklearn)
    for name in module.__all__
}
CLASSES = {name: each for name, each in PUBLIC.items() if inspect.isclass(each)}
FUNCTIONS = {name: each for name, each in PUBLIC.items() if name not in CLASSES} | {
    f"{owner}.{name}": method
    for owner, kind in CLASSES.items()
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if name[0] != "_" and method.__module__.startswith("detvr_mpi")
}


def described(thing, *sections):
    """The names that these sections of its docstring have entries for."""
    _, *pieces = re.split(r"^(\w+)\n-+\n", inspect.getdoc(thing), flags=re.MULTILINE)
    bodies = dict(zip(pieces[::2], pieces[1::2], strict=True))
    lines = [line for section in sections for line in bodies.get(section, "").splitlines()]
    heads = [line.partition(" : ")[0] for line in lines if line[:1].strip()]
    return {name for head in heads for name in head.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name):
    text = inspect.getdoc(PUBLIC[name]).partition("Examples\n--------\n")[2]
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted > 1
    assert not failed


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_parameters_and_its_result(name):
    signature = inspect.signature(FUNCTIONS[name])
    assert described(FUNCTIONS[name], "Parameters") == signature.parameters.keys() - {"self"}
    has_result = signature.return_annotation not in (None, "None")
    assert bool(described(FUNCTIONS[name], "Returns")) == has_result


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_describes_its_attributes(name):
    kind = CLASSES[name]
    ours = [base for base in kind.__mro__ if base.__module__.startswith("detvr_mpi")]
    names = {each for base in ours for each in inspect.get_annotations(base)}
    names |= {
        each for base in ours for each, value in vars(base).items() if type(value) is property
    }
    assert described(kind, "Parameters", "Attributes") >= {each for each in names if each[0] != "_"}


def test_the_classifier_states_its_true_defaults():
    kind = detvr_mpi.sklearn.DetVRClassifier
    for field in dataclasses.fields(kind):
        words = "optional" if field.default is None else f"default {field.default!r}"
        assert re.search(rf"^{field.name} : .*, {words}$", inspect.getdoc(kind), re.MULTILINE)
