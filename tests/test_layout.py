"""What CONTRIBUTING.md promises of the package's shape. import-linter checks its layers."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter

from tests.support.jobs import ROOT

PACKAGE = ROOT / "detvr_mpi"
SOURCES = {path: path.read_text() for path in PACKAGE.rglob("*.py*") if path.suffix != ".pyc"}


def test_no_two_classes_share_a_name():
    pattern = re.compile(r"^ *(?:cdef )?class _?(\w+)[(:]", re.MULTILINE)
    names = Counter(name for text in SOURCES.values() for name in pattern.findall(text))
    assert names["Worker"] == 1
    assert [name for name, count in names.items() if count > 1] == []


def test_no_file_imports_itself_by_way_of_others():
    """import-linter passes over a cycle through a folder's own `__init__.py`."""
    texts = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): text
        for path, text in SOURCES.items()
        if path.suffix == ".py"
    }
    imports = {
        module: {
            whole if (whole := f"{node.module}.{each.name}") in texts else node.module
            for node in ast.walk(ast.parse(text))
            if isinstance(node, ast.ImportFrom)
            for each in node.names
        }
        for module, text in texts.items()
    }
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("detvr_mpi.methods.dasha") < order.index("detvr_mpi.methods")


def test_only_the_factory_asks_whether_a_part_is_the_users_own():
    asking = {
        path.relative_to(PACKAGE).as_posix()
        for path, text in SOURCES.items()
        if path.suffix == ".py" and path.parent.name != "plugins"
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Name) and node.id == "PluginRef"
    }
    assert asking == {"study/factory.py", "checks/plugins.py"}


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders <= {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
