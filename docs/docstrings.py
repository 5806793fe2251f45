"""Prepare the docstrings for the reference. MkDocs loads this as an extension of Griffe."""

import inspect
import re

import griffe

import jaxfilter as jf

EXAMPLE = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)
BUILT_BY_USERS = {"Bounds", "Equality", "Inequality"}  # besides the solvers


class Complete(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if not obj.docstring:
            return
        # Markdown would show a `>>>` example as a quotation.
        text = EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
        if obj.is_class and obj.name in jf.__all__:
            text = constructor(getattr(jf, obj.name)) + text
        obj.docstring.value = text


def constructor(cls):
    """How to call a class. Equinox generates most constructors, so the source does not show it."""
    if not (cls.__name__ in BUILT_BY_USERS or hasattr(cls, "_handles")):
        return ""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(cls).parameters.values()
        if parameter.name != "_"
    ]
    text = f"```python\n{cls.__name__}{inspect.Signature(parameters)}\n```\n\n"
    if isinstance(steps := getattr(cls, "_default_max_steps", None), int):
        text += f"Default `max_steps`: {steps}.\n\n"
    return text
