"""The arguments that many public calls share are described once, here."""

import inspect
import re
from typing import Any

_SHARED = {
    "field": "NeedletField or NmtField\n    The map, with its mask and beam.",
    "f1": "NeedletField or NmtField\n    The first field.",
    "f2": "NeedletField or NmtField\n    The second; for an auto-spectrum, the first again.",
    "bank": "NeedletBank\n    The windows.",
    "B": "float\n    The ratio of neighbouring scales, above 1.",
    "j": "int\n    The label of a scale.",
    "lmax": "int\n    The highest multipole.",
    "weights": "array of shape (U, Q), optional\n    Row u weights the polynomials H_1 ... H_Q.",
    "noise": "array, mapping or NeedletNoise, optional\n"
    "    A spectrum N_l with no beam, or any noise. By default that of the field's splits, if any.",
    "noise_variance": "array of shape (npix,), optional\n"
    "    The variance of independent noise in each pixel (of Q and of U, for spin 2).",
    "seed": "int\n    Of any simulations. One seed always gives one answer.",
    "executor": "concurrent.futures.Executor, optional\n"
    "    Where the skies are simulated. The result does not depend on it.",
    "progress": "callable, optional\n    Called as ``progress(stage, done, total)``.",
    "nthreads": "int, optional\n    By default ``OMP_NUM_THREADS``, or all the cores allowed.",
    "path": "str or pathlib.Path",
    "overwrite": "bool\n    Replace a file that exists.",
    "ax": "matplotlib.axes.Axes, optional\n    Where to draw; by default a new figure.",
}


def _complete(call: Any) -> None:
    """Add the shared arguments that a docstring leaves out, and the class that is returned."""
    signature, (summary, *rest) = (
        inspect.signature(call),
        re.split(r"\n\n(?=\w+\n---)", inspect.cleandoc(call.__doc__)),
    )
    sections = {text.split()[0]: text.split("\n", 2)[2] for text in rest}
    entries = re.findall(r"(?m)^\S.*(?:\n .*)*", sections.pop("Parameters", ""))
    own = {name: e for e in entries for name in re.findall(r"\w+", re.split("[:\n]", e)[0])}
    known = {name: f"{name} : {text}" for name, text in _SHARED.items()} | own
    listed = "\n".join(dict.fromkeys(known[p] for p in signature.parameters if p in known))
    returned = str(getattr(signature.return_annotation, "__name__", signature.return_annotation))
    returned = {"Axes": "matplotlib.axes.Axes", "Any": "matplotlib.axes.Axes"}.get(
        returned, returned
    )
    named = returned if returned not in ("None", "NDArray", "Array", "_empty") else ""
    sections = {"Parameters": listed, "Returns": named} | sections
    parts = (f"{name}\n{'-' * len(name)}\n{text}" for name, text in sections.items() if text)
    call.__doc__ = "\n\n".join([summary, *parts])


def complete_docstrings(public: list[Any]) -> None:
    for item in public:
        members = [vars(base).values() for base in getattr(item, "__mro__", ())]
        for call in [item, *(getattr(m, "__func__", m) for part in members for m in part)]:
            ours = inspect.isfunction(call) and call.__module__.startswith("needlet_plugin")
            if ours and call.__doc__ and call.__name__[0] != "_":
                _complete(call)
