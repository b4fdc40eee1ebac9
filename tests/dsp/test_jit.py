"""A cached kernel is compiled again when something that it uses from another module changes."""

import ast
import importlib
import inspect
import linecache
import re
import sys
from pathlib import Path
from unittest import mock

import numba
import numpy as np
import pytest
from numba.core.types.functions import BaseFunction

from dsp import jit

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("dsp", "hw_configs", "reader", "sim_backend")
KERNEL = "from dsp.jit import kernel\n{}\n@kernel\ndef {}(x):\n    return {}\n"
SOURCES = {
    "limits": "GAIN = 2\n",
    "offsets": "OFFSET = 100\n",
    "inner": KERNEL.format("from toy.limits import GAIN", "scale", "GAIN * x"),
    "outer": KERNEL.format(
        "from toy import offsets\nfrom toy.inner import scale", "run", "scale(x) + offsets.OFFSET"
    ),
    "other": "UNUSED = 1\n",
    "__init__": "",
}


def forget_toy():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]
    jit._digest.cache_clear()
    linecache.clearcache()


@pytest.fixture
def toy(tmp_path, monkeypatch):
    (tmp_path / "toy").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    # Python's own cache can miss a change that is made within a second.
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path / "toy"
    forget_toy()


def run_afresh():
    """Call the outer kernel as a new process would. Return its result, and if it was cached."""
    forget_toy()
    run = importlib.import_module("toy.outer").run
    return run(3), bool(run.stats.cache_hits)


def test_a_kernel_is_compiled_again_only_after_a_change_that_can_reach_it(toy):
    assert run_afresh() == (2 * 3 + 100, False)
    for module, old, new, expected in [
        ("other", "1", "2", (2 * 3 + 100, True)),
        ("inner", "GAIN * x", "GAIN + x", (2 + 3 + 100, False)),
        ("offsets", "100", "200", (2 + 3 + 200, False)),
        ("limits", "2", "7", (7 + 3 + 200, False)),  # which only the inner kernel imports
    ]:
        (toy / f"{module}.py").write_text(SOURCES[module].replace(old, new))
        assert run_afresh() == expected, module
    assert run_afresh() == (7 + 3 + 200, True)


@pytest.mark.parametrize("tested", [True, False])
def test_a_subroutine_works_in_a_kernel_and_in_python_with_any_numba(toy, monkeypatch, tested):
    if not tested:
        monkeypatch.setattr(jit, "_TESTED", ())
    (toy / "inner.py").write_text(SOURCES["inner"].replace("kernel", "subroutine"))
    assert [run_afresh(), run_afresh()] == [(106, False), (106, True)]
    assert sys.modules["toy.inner"].scale("ab") == "abab"


with_our_pipeline = pytest.mark.skipif(
    numba.version_info.short not in jit._TESTED, reason="This Numba compiles in its own way."
)
SUM = """import numpy as np
from dsp.jit import {0}
@{0}
def scale(x):
    total = 0.0
    for i in range(len(x)):
        total += x[i]
    return total
"""


def machine_code(name, argument):
    """Return the LLVM code of a toy module's kernel, as it is first compiled."""
    forget_toy()
    module, function = name.split(".")
    compiled = getattr(importlib.import_module(f"toy.{module}"), function)
    compiled(argument)
    return compiled.inspect_llvm(compiled.signatures[0])


@with_our_pipeline
@pytest.mark.parametrize(("decorator", "on_vectors"), [("kernel", True), ("matrix_kernel", False)])
def test_only_a_plain_kernel_puts_its_loops_on_vectors(toy, decorator, on_vectors):
    (toy / "inner.py").write_text(SUM.format(decorator))
    assert (" x double>" in machine_code("inner.scale", np.ones(3))) == on_vectors


@with_our_pipeline
def test_a_kernel_shares_no_copy_of_a_function_with_other_kernels(toy):
    """Which copy it got would depend on the order of loading, and so would its rounding."""
    loops = "    for i in range(len(x)):\n        total += np.sin(total) * x[i]\n" * 12
    (toy / "inner.py").write_text(SUM.format("kernel").replace("    return", loops + "    return"))
    (toy / "outer.py").write_text(SOURCES["outer"].replace("scale(x)", "scale(x) * scale(x[1:])"))
    (definition,) = re.findall(r"define .*@_ZN3toy5inner", machine_code("outer.run", np.ones(3)))
    assert " internal " in definition


def test_compiling_leaves_numba_as_it_was_even_after_an_error(toy):
    before = BaseFunction.get_call_type
    (toy / "inner.py").write_text(KERNEL.format("", "scale", "sum([x * k for k in range(3)])"))
    assert run_afresh() == (3 + 6 + 100, False)
    with pytest.raises(numba.TypingError):
        sys.modules["toy.inner"].scale(None)
    assert BaseFunction.get_call_type is before


def is_compiled(node):
    decorators = " ".join(map(ast.unparse, getattr(node, "decorator_list", ())))
    return bool(re.search(r"kernel|jit|subroutine", decorators))


def unwatched_imports(name):
    """Return the modules that a module's kernels or constants use, and that its digest lacks."""
    tree = ast.parse(inspect.getsource(importlib.import_module(name)))
    frozen = [n for n in tree.body if is_compiled(n) or isinstance(n, ast.Assign | ast.AnnAssign)]
    used = {each.id for node in frozen for each in ast.walk(node) if isinstance(each, ast.Name)}
    needed = set()
    for node in tree.body:
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            if (alias.asname or alias.name.partition(".")[0]) in used:
                parent = getattr(node, "module", None)
                whole = f"{parent}.{alias.name}" if parent else alias.name
                needed.add(whole if whole in sys.modules else parent)
    jit._digest.cache_clear()
    with mock.patch("inspect.getsource", wraps=inspect.getsource) as read:
        jit._digest(name)
    watched = {call.args[0].__name__ for call in read.call_args_list}
    return {each for each in needed - watched if each.partition(".")[0] in (*PACKAGES, "toy")}


@pytest.mark.parametrize(
    ("line", "value", "missed"),
    [
        ("from toy import GAIN", "GAIN", "toy"),
        ("import toy.limits", "toy.limits.GAIN", "toy.limits"),
        ("from toy import (\n    limits,\n)", "limits.GAIN", "toy.limits"),
    ],
)
def test_imports_that_the_digest_does_not_follow_are_found(toy, line, value, missed):
    (toy / "__init__.py").write_text("from toy.limits import GAIN\n")
    (toy / "outer.py").write_text(KERNEL.format(line, "run", value))
    assert unwatched_imports("toy.outer") == {missed}


def test_the_projects_kernels_use_only_imports_that_the_digest_follows():
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    compiled = [
        p for p in paths if re.search(r"^@\w*(kernel|jit|subroutine)\b", p.read_text(), re.M)
    ]
    assert compiled
    for path in compiled:
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        assert not unwatched_imports(name), f"In {name}, write `from package.module import name`."
