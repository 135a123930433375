"""The rules of docs/architecture.md: ordered layers, no cycles, and private names stay in their package."""

import ast
import functools
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1] / "torchpolar"
# Each may import only from those before it.
LAYERS = "_version _checks _files _json _modules _tensors theory kernels channels codes lattice modulation"
LAYERS += " decoders shaping simulation design learning cli"
TOP = ("__init__", "__main__", "_moved")
# Private names of other libraries, and of named tuples.
FOREIGN = {
    *("_replace", "_make", "_fields", "_asdict", "_modules", "_forward_hooks", "_forward_pre_hooks"),
    *("_assert_async", "_dynamo_marked_constant", "_cache", "_C", "_functorch", "_has_storage"),
    *("_len_torch_dispatch_stack", "_are_functorch_transforms_active", "_is_tracing", "_autograd"),
    *("_profiler_enabled", "_data_layout", "_optimize_functions", "_optimize_final_module"),
    "_finalize_final_module",
}


@functools.cache
def sources():
    """Each file's package, path and syntax tree."""
    return [
        (file.relative_to(ROOT).parts[0].removesuffix(".py"), file, ast.parse(file.read_text("utf-8")))
        for file in sorted(ROOT.rglob("*.py"))
    ]


def imports(tree):
    """Each dotted name that a module imports from the package."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def wrong_imports(package, tree):
    order = LAYERS.split()
    for top, *path in imports(tree):
        if top == "torchpolar" and package not in TOP:
            if not path:
                yield from ["torchpolar"] * (package != "cli")
            elif order.index(path[0]) > order.index(package) or (
                path[0] != package and any(map(is_private, path[1:]))
            ):
                yield ".".join(path)


def is_own(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node.value):
            yield node.attr
        for member in node.body if isinstance(node, ast.ClassDef) else ():
            if isinstance(member, ast.FunctionDef):
                yield member.name
            for target in getattr(member, "targets", [getattr(member, "target", None)]):
                yield getattr(target, "id", None)


def private_reads(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr) and not is_own(node.value):
            yield node.attr


def test_every_package_is_a_layer():
    assert {package for package, _, _ in sources()} == {*LAYERS.split(), *TOP}


def test_a_layer_imports_only_public_names_of_the_layers_below():
    assert [(file, name) for package, file, tree in sources() for name in wrong_imports(package, tree)] == []


def cycle_among(trees):
    """Some modules that import each other in a circle, also from inside functions, or None."""
    graph = {name: set() for name in trees}
    for name, tree in trees.items():
        for path in imports(tree):
            module = ".".join(path if ".".join(path) in trees else path[:-1])
            graph[name] |= {module} & trees.keys()
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]


def test_no_modules_import_each_other():
    names = {file: ".".join(file.relative_to(ROOT.parent).with_suffix("").parts) for _, file, _ in sources()}
    assert cycle_among({names[file].removesuffix(".__init__"): tree for _, file, tree in sources()}) is None
    assert cycle_among({"p.a": ast.parse("from p import b"), "p.b": ast.parse("def f(): from p.a import x")})


def test_no_package_reads_the_private_attributes_of_another():
    own = {}
    for package, _, tree in sources():
        own.setdefault(package, set(FOREIGN)).update(defined_names(tree))
    reads = [
        (file, name) for p, file, tree in sources() for name in private_reads(tree) if name not in own[p]
    ]
    assert reads == []


@pytest.mark.parametrize(
    "line",
    [
        "from torchpolar.decoders import SCDecoder",
        "import torchpolar as tp",
        "from torchpolar.kernels.x import _y",
    ],
)
def test_the_rule_on_imports_can_fail(line):
    assert list(wrong_imports("codes", ast.parse(line)))


def test_the_rule_on_attributes_can_fail():
    assert list(private_reads(ast.parse("self._own + self.code._free + code.__class__"))) == ["_free"]
