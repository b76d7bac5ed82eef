"""Print the API reference from the signatures and docstrings: `python docs/write_api.py > docs/api.md`."""

import enum
import inspect
from importlib import import_module
from typing import Any

MODULES = [
    "",
    ".kernels",
    ".gibbs",
    ".flat",
    ".graphs",
    ".nonsymmetric",
    ".estimation",
    ".ensembles",
    ".continuous",
    ".learning",
    ".plot",
    ".numpyro",
]
# The library builds these, so their constructors are not part of the interface.
RESULTS = {"AttractiveCoupling", "GreedyOrder", "Interpolant", "KernelEstimate", "Model", "Process", "Sampler", "State"}
RESULTS |= {"Baskets", "Info", "Stationary", "Validity", "Window"}
RESULTS |= {"Design", "Envelope"}

INTRODUCTION = """# API reference

Every public name. `help(name)` gives the formula, the cost, the arguments and an example. This page is the output of
`python docs/write_api.py`."""


def call_of(name: str, member: Any) -> str:
    if name in RESULTS or (inspect.isclass(member) and issubclass(member, Exception | enum.Enum)):
        return name
    signature = inspect.signature(member)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return name + str(signature.replace(parameters=bare, return_annotation=signature.empty)).replace(
        "<class 'float'>", "float"
    )


def reference() -> str:
    lines = [INTRODUCTION]
    for suffix in MODULES:
        module = import_module(f"jdpp{suffix}")
        lines += ["", f"## {module.__name__}", "", "| name | what it is |", "| --- | --- |"]
        for name in module.__all__:
            if not inspect.ismodule(member := getattr(module, name)):
                summary = " ".join(inspect.getdoc(member).split("\n\n")[0].split()).replace("|", "\\|")
                lines.append(f"| `{call_of(name, member)}` | {summary} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
