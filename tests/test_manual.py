"""The manual's examples run, and its links lead somewhere.

A page's blocks run in order, in one folder and one namespace. A block that begins `# NAME.py` or
`# NAME.toml` is that file. Of a `sh` block, the lines that begin with `detvr`, `mv` or `mpirun`
run, on at most five ranks. A `console` block is too slow for a test.
"""

import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from tests.support.jobs import ROOT, detvr, spawn
from tests.support.problems import generate

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
EXAMPLE = re.compile(r"^```(python|sh\n([^`]*\n)?(detvr|mpirun) )", re.MULTILINE)


def carry_out(line):
    program, *words = shlex.split(line, comments=True) or [None]
    if program == "detvr":
        outcome = detvr(*words)
    elif program == "mpirun":
        _, ranks, program, *words = words
        script = [] if program == "python" else [Path(sys.executable).with_name(program)]
        outcome = spawn(*words, ranks=min(int(ranks), 5), program=script)
    else:
        if program == "mv":
            shutil.move(*words)
        return
    assert outcome.status == 0, f"{line}\n{outcome.err}"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_the_examples_run(page):
    text = page.read_text()
    problem = generate((90, 60, 120, 70), features=10)
    problem.write_file("rows.svm")
    problem.write_shards("sites")
    generate(features=10, seed=1).write_file("test.svm")
    shutil.copytree(ROOT / "examples", "examples")
    if "--out fit.h5" not in text:
        carry_out("detvr run --data rows.svm --rounds 5 --out fit.h5")
    namespace = {"__name__": "__main__"}
    for language, block in BLOCK.findall(text):
        if file := re.match(r"# (\w+\.(?:py|toml))\n", block):
            Path(file[1]).write_text(block)
        elif language == "python":
            exec(block, namespace)
        elif language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                carry_out(line)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere_and_the_readme_leads_to_every_page():
    reached = set()
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:)([^)]+)\)", BLOCK.sub("", page.read_text())):
            path, _, anchor = link.partition("#")
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), f"{page.name}: {link}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {link}"
            if page == PAGES[0]:
                reached.add(target)
    assert reached >= set(PAGES[1:])
