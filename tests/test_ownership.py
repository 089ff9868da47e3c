"""The rules of docs/architecture.md that can be read from the source."""

import ast
import collections
from pathlib import Path

import tntorch_peid

ROOT = Path(tntorch_peid.__file__).parent
TREES = {path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}
# Attributes of modules, functions, classes and exceptions, which have no methods of ours.
FOREIGN = {"__module__", "cross", "partial", "__notes__", "__context__", "__suppress_context__", "args"}


def attributes(context):
    for name, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, context):
                yield name, ast.unparse(node.value), node.attr


def test_only_its_owner_assigns_to_an_attribute():
    others = {(name, owner) for name, owner, field in attributes(ast.Store) if owner != "self" and field not in FOREIGN}
    assert others == {("_source/samples.py", "self._store")}  # the data that all views of one `Samples` share


def test_only_the_pace_reads_min_batch():
    assert {name for name, _, field in attributes(ast.Load) if field == "min_batch"} == {
        "_api/options.py",
        "_methods/pace.py",
    }


def test_no_constant_is_defined_twice():
    targets = (node.targets[0] for tree in TREES.values() for node in tree.body if isinstance(node, ast.Assign))
    names = (node.id for target in targets for node in ast.walk(target) if isinstance(node, ast.Name))
    counts = collections.Counter(name for name in names if name.isupper())
    assert [name for name, count in counts.items() if count > 1] == ["SWEEP"]  # that of Par, and that of Seq
