"""Ruff finds a use of another file's private attribute, but not an import of its private name."""

import ast

from problems import ROOT


def test_no_file_imports_a_private_name():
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
