"""The package as it is imported."""

import ast
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import sphxr


def test_importing_and_planning_a_run_load_no_heavy_library():
    script = """
import sys, sphxr as sx
sx.zeros(3).sphere.evolve(sx.Heat(), 1, noise=sx.Wiener(sx.PowerLaw(3)))
print(sorted({"pyshtools", "numba", "cartopy", "matplotlib"} & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr


def test_private_attributes_stay_in_the_layer_that_defines_them():
    root = Path(sphxr.__file__).parent
    defined, used = defaultdict(set), defaultdict(set)
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                    defined[layer].add(name)
                case ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name):
                    defined[layer].add(name)
                case ast.Attribute(attr=name) | ast.alias(name=name):
                    used[layer].add(name)
                case ast.ImportFrom(module=module):
                    used[layer].update(module.split("."))
    foreign = {name for layer in used for name in used[layer] - defined[layer]}
    assert {name for name in foreign if name[0] == "_" and name[-1] != "_"} == {"_getframe"}
