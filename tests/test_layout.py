"""The layout of the package, where ruff and the layers' contracts cannot see it."""

import ast
import re

from problems import ROOT


def test_no_file_imports_a_private_name():
    """Ruff finds the use of another file's private attribute, but not such an import."""
    files = [*(ROOT / "conformal_reg").rglob("*.py"), *(ROOT / "scripts").rglob("*.py")]
    imported = [
        (file.name, alias.name)
        for file in files
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    ]
    private = [(file, name) for file, name in imported if name[0] == "_" and name[-2:] != "__"]
    assert (len(imported) > len(files), private) == (True, [])


def test_the_contributors_page_names_what_is_there():
    page, package = (ROOT / "docs" / "contributing.md").read_text("utf-8"), ROOT / "conformal_reg"
    steps = re.findall(r"^\|[ \d.]+\| `(\S+\.py)` \| `(\w+)` \|", page, re.MULTILINE)
    assert len(steps) > 8
    for file, function in steps:
        assert f"\ndef {function}(" in (package / file).read_text("utf-8")
    tops = package, ROOT / "scripts", ROOT / "tests"
    files = [path.as_posix() for top in tops for path in top.rglob("*.py")]
    for named in re.findall(r"`([\w/]+\.py)`", page):
        assert any(file.endswith(f"/{named}") for file in files), named
