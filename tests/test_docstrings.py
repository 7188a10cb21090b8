"""Every public call says what it takes and what it gives."""

import inspect
import re

import needlet_plugin as ndl


def public_calls():
    for name in ndl.__all__:
        item = getattr(ndl, name)
        if not inspect.isclass(item):
            yield name, item
            continue
        for member, value in inspect.getmembers(item):
            ours = (getattr(value, "__module__", None) or "").startswith("needlet_plugin")
            if member[0] != "_" and (ours or isinstance(value, property)):
                yield f"{name}.{member}", value


def test_parameters_and_returns_are_described():
    lacking = []
    for name, call in public_calls():
        text = inspect.getdoc(call) or ""
        lacking += [name] * (not text)
        if callable(call):
            signature, listed = inspect.signature(call), text.partition("Parameters\n---")[2]
            heads = re.findall(r"\w+", " ".join(re.findall(r"(?m)^([\w*][\w, *]*)", listed)))
            lacking += [f"{name}({p})" for p in signature.parameters if p not in [*heads, "self"]]
            if signature.return_annotation not in (None, "None") and "Returns\n---" not in text:
                lacking.append(f"{name} ->")
    assert not lacking
