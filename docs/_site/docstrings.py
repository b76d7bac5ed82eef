"""A Griffe extension that adapts the package's docstrings to Markdown."""

import re
import textwrap
from typing import Any

import griffe


class Docstrings(griffe.Extension):
    """Puts a docstring's closing doctest under a heading, and keeps brackets in formulas from becoming links."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text, prompt, example = obj.docstring.value.replace("\nExample:", "\nExamples:").partition("\n\n>>> ")
            text = re.sub(r"`[^`]*`|\]\[", lambda match: r"]\[" if match[0] == "][" else match[0], text)
            examples = "\n\nExamples:\n" + textwrap.indent(f">>> {example}", "    ") if prompt else ""
            obj.docstring.value = text + examples
