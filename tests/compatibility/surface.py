"""The public names, signatures and flags of the installed package, as plain data.

`python -m tests.compatibility.surface` prints them, which is how a release is recorded.
"""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module

MODULES = ["jcvma_torch", *(f"jcvma_torch.{name}" for name in ("baselines", "lightning", "plots", "studies"))]


def parameters(function):
    def default(value):
        return None if value is inspect.Parameter.empty else repr(value).partition(" at 0x")[0]

    listed = inspect.signature(function).parameters.values()
    return [f"{each.name}|{each.kind.name}|{default(each.default) or ''}" for each in listed]


def own_members(kind):
    """What this package defines on a class, as against what it inherits from torch or scikit-learn."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jcvma_torch")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if name == "__init__" or not name.startswith("_"))


def signatures():
    """Each public name's parameters, or an empty list for a value."""
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            found[path] = parameters(value) if inspect.isfunction(value) else []
            for member in own_members(value) if inspect.isclass(value) else ():
                method = getattr(value, member, None)
                routine = inspect.isfunction(method) or inspect.ismethod(method)
                found[f"{path}.{member}"] = parameters(method) if routine else []
    return found


def flags():
    from jcvma_torch._cli.main import COMMANDS

    found = {}
    for command in COMMANDS:
        parser = argparse.ArgumentParser()
        import_module(f"jcvma_torch._cli.{command}").add_arguments(parser)
        for action in parser._actions:
            for name in action.option_strings or [action.dest]:
                about = {key: getattr(action, key) for key in ("nargs", "default", "choices", "required")}
                found[f"{command} {name}"] = json.loads(json.dumps(about))
    return found


if __name__ == "__main__":
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in (signatures() | flags()).items())
    print("{\n" + ",\n".join(lines) + "\n}")
