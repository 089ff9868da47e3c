"""A cache replays a run's choices, so code that chooses differently must not share their version."""

import ast
import hashlib
from pathlib import Path

import tntorch_peid
from tntorch_peid._api.run import CHOICES_VERSION

# After a change to this code, raise CHOICES_VERSION and put the new pair here. Raising it needlessly does no harm.
CHOOSING = "_methods/**/*.py", "_algebra/*.py", "_source/box.py", "_source/fibres.py"
KNOWN = 23, "74f15b2ba87441ab"


def digest():
    """Of the syntax trees without docstrings. The samples themselves would depend on the machine's last bits."""
    root, words = Path(tntorch_peid.__file__).parent, []
    for path in sorted(path for pattern in CHOOSING for path in root.glob(pattern)):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            leaves = (getattr(node, field, "") for field in ("id", "attr", "value"))
            if not (isinstance(node, ast.Constant) and isinstance(node.value, str)):
                words += [type(node).__name__, *(str(leaf) for leaf in leaves if not isinstance(leaf, ast.AST))]
    return hashlib.sha256(" ".join(words).encode()).hexdigest()[:16]


def test_the_version_of_the_choices_follows_the_code():
    assert (CHOICES_VERSION, digest()) == KNOWN
