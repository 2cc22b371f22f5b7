"""Typeset $...$ and $$...$$ as MathML, which browsers draw without scripts or downloads.

The Arithmatex extension finds the formulas. One that cannot be converted is a warning, and so fails a
strict build.
"""

import html
import logging
import re

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.hooks.mathematics")

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
#: Where the converter's spacing is not TeX's: the matrix orders, the slash and named operators.
REPAIRS = {
    r"<mi>(&#x02AB0;|&#x02AAF;)</mi>": r"<mo>\1</mo>",
    r"<mo>(&#x0002F;)</mo>": r'<mo lspace="0" rspace="0">\1</mo>',
    r"<mo\b([^>]*>[a-z]{2,}</mo>)": r'<mo lspace="0.17em" rspace="0.1em"\1',
}


def typeset(latex, display):
    """A formula as MathML. Raises ValueError for LaTeX that the converter does not know."""
    latex = latex.replace("{aligned}", "{align*}")  # the converter knows it by this name only
    try:
        mathml = convert(latex, display="block" if display else "inline")
    except Exception as error:  # the converter's errors have no common base
        raise ValueError(type(error).__name__) from error
    if unknown := re.findall(r">(\\[A-Za-z]+|&)<", mathml):
        raise ValueError(f"unknown {', '.join(unknown)}")
    for pattern, repair in REPAIRS.items():
        mathml = re.sub(pattern, repair, mathml)
    return mathml


def on_page_content(content, page, **_):
    def replace(match):
        tag, latex = match[1], html.unescape(match[2])
        try:
            return f'<{tag} class="formula">{typeset(latex, tag == "div")}</{tag}>'
        except ValueError as error:
            log.warning("%s: cannot typeset %r: %s", page.file.src_uri, latex, error)
            return match[0]

    content = FORMULA.sub(replace, content)
    if "$$" in re.sub(r"<code.*?</code>", "", content, flags=re.DOTALL):
        log.warning("%s: a $$ formula needs a blank line before and after it", page.file.src_uri)
    return content
