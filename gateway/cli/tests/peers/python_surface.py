"""Lists the public names of the Python package, with their bases and parameters."""

import ast
import inspect
from pathlib import Path

import crateway
import crateway.aio


def chip_settings():
    """The keywords that `**settings` takes, which only the stubs list."""
    stubs = ast.parse(Path(crateway.__file__).with_name("_native.pyi").read_text())
    (settings,) = (node for node in stubs.body if getattr(node, "name", "") == "_ChipSettings")
    return [field.target.id for field in settings.body if isinstance(field, ast.AnnAssign)]


def describe(name, thing):
    print(name)
    if inspect.isclass(thing):
        for base in thing.__mro__[1:-1]:
            print(f"{name} is {base.__name__}")
        for member in {*vars(thing), *vars(thing).get("__annotations__", {})}:
            if not member.startswith("_"):
                describe(f"{name}.{member}", vars(thing).get(member))
    elif inspect.isroutine(thing):
        for place, parameter in enumerate(inspect.signature(thing).parameters.values()):
            if parameter.kind == parameter.VAR_KEYWORD and parameter.name == "settings":
                for keyword in chip_settings():
                    print(f"{name} by name: {keyword}, optional")
            where = "by name" if parameter.kind == parameter.KEYWORD_ONLY else place
            print(f"{name} {where}: {parameter.name}{'' if parameter.default is parameter.empty else ', optional'}")


for module in crateway, crateway.aio:
    for name in module.__all__:
        describe(f"{module.__name__}.{name}", getattr(module, name))
