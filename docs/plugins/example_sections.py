"""A Griffe extension that shows a docstring's `Example:` as code.

Google's style allows that heading, but Griffe looks for `>>>` only under `Examples:`.
"""

import re

import griffe


class ExampleSections(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
