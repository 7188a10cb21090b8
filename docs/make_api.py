"""Write docs/api.md from the docstrings of the public names; with --check, only compare."""

import dataclasses
import inspect
import sys
from pathlib import Path

import needlet_plugin as ndl

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

These names, and only these, are public: the package's folders are private. `help()` shows the
same text, from which `python docs/make_api.py` writes this page.
"""


def call(name, function):
    """A signature without its annotations."""
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "cls")
    ]
    return f"{name}{inspect.Signature(parameters)}".replace("<class 'numpy.float64'>", "float64")


def text(thing):
    """The first paragraph as prose, and the rest (but for the examples) as it stands."""
    summary, _, rest = (inspect.getdoc(thing) or "").split("\n\nExamples\n")[0].partition("\n\n")
    return f"{summary}\n" + (f"\n```text\n{rest}\n```\n" if rest else "")


def members(cls):
    """The public methods and properties that the package itself defines."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("needlet_plugin"):
            found |= {name: v for name, v in vars(base).items() if not name.startswith("_")}
    for name, member in found.items():
        if isinstance(member, property):
            yield f"**`{name}`**" + (f": {text(member)}" if member.__doc__ else "\n")
        elif inspect.isfunction(member) or isinstance(member, classmethod):
            yield f"**`{call(name, getattr(cls, name))}`**: {text(getattr(cls, name))}"


def section(name):
    thing = getattr(ndl, name)
    has_constructor = thing in (ndl.NeedletBank, ndl.NeedletField) or inspect.isfunction(thing)
    parts = [
        f"## {name}\n",
        *([f"`{call(name, thing)}`\n"] if has_constructor else []),
        text(thing),
    ]
    if dataclasses.is_dataclass(thing):
        parts.append(f"Fields: {', '.join(f'`{f.name}`' for f in dataclasses.fields(thing))}.\n")
    return "\n".join([*parts, *(members(thing) if inspect.isclass(thing) else ())])


def main():
    order = sorted(ndl.__all__, key=lambda n: (not n.startswith("Needlet"), n[0].isupper(), n))
    page = "\n".join([HEAD, *map(section, order)])
    if "--check" not in sys.argv:
        PAGE.write_text(page)
    elif PAGE.read_text() != page:
        sys.exit("docs/api.md is out of date: run python docs/make_api.py")


if __name__ == "__main__":
    main()
