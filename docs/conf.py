"""The settings of the Sphinx site, which ``make docs`` builds."""

import re
import textwrap

import typer
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective
from sphinx.writers.html5 import HTML5Translator

import femvisco
import femvisco.cli

project = "femvisco"
release = femvisco.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_external_toc"]
nitpicky = True
highlight_language = "text"
smartquotes_action = "D"  # Dashes only: curly quotes would be wrong in a value such as "wlf".

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # the same anchors as on GitHub

default_role = "code"
autodoc_typehints = "none"  # Most types are aliases that are not public; the docstrings describe each argument.
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_attr_annotations = False
add_module_names = False

html_theme = "furo"
html_title = f"femvisco {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
html_math_renderer = "mathml"


def write_mathml(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write an equation as MathML, which browsers draw without a script and without the internet."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    if "\\" in mathml:  # latex2mathml copies a command that it does not know
        logging.getLogger(__name__).warning("unknown LaTeX command in %s", node.astext(), location=node)
    # Without this, the dot of a rate is drawn at the size of an index, and is easily missed.
    translator.body.append(mathml.replace("<mover>", '<mover accent="true">'))
    raise nodes.SkipNode


class Command(SphinxDirective):
    """The ``--help`` of one command, as a description, a table of options and the examples.

    sphinxcontrib-typer cannot render a program whose help is plain text, and Typer's own Markdown garbles the examples.
    """

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        name = self.arguments[0]
        command = typer.main.get_command(femvisco.cli.app).commands[name]
        context = typer.Context(command)
        description, examples = command.help.split("\b")
        label, examples = examples.strip().split("\n", 1)
        records = [parameter.get_help_record(context) for parameter in command.params]
        rows = [f"| `{option}` | {escape(text)} |" for option, text in records]
        rows = [re.sub(r"(?<=\w)\|(?=\w)", r"\\|", row) for row in rows]  # as in wlf|arrhenius|table
        usage = " ".join(["femvisco", name, *command.collect_usage_pieces(context)])
        page = [escape(description), "", "```text", usage, "```"]
        page += ["| argument or option | meaning |", "|---|---|", *rows]
        page += ["", label, "```sh", textwrap.dedent(examples), "```"]
        return self.parse_text_to_nodes("\n".join(page))


def escape(text: str) -> str:
    """Plain text as Markdown, with the names of options as code."""
    return re.sub(r"--[a-z-]+", r"`\g<0>`", re.sub(r"([*_<$])", r"\\\1", text))


def setup(app: Sphinx) -> None:
    app.add_directive("command", Command)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
