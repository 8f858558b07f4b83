"""MkDocs hooks that turn equations into MathML, which browsers draw without any script."""

import html
import re

from latex2mathml.converter import convert

# GitHub takes equations in `math` blocks, and the extension arithmatex between double dollars.
MATH_BLOCK = re.compile(r"^```math\n(.*?)^```$", re.DOTALL | re.MULTILINE)
# Arithmatex writes <span>\(...\)</span> within a line, and <div>\[...\]</div> for a block.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_markdown(markdown: str, **_: object) -> str:
    return MATH_BLOCK.sub(r"$$\n\1$$", markdown)


def on_page_content(content: str, **_: object) -> str:
    return EQUATION.sub(_as_mathml, content)


def _as_mathml(equation: re.Match[str]) -> str:
    tag, latex = equation.groups()
    mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'
