"""MkDocs hooks: pages and figures from outside docs/, the notebook as a page, and equations.

The sources link to each other as files of the repository, so that they also read well there.
Equations become MathML at build time, so the manual needs no network and a typo fails the build.
"""

import html
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
LOG = logging.getLogger("mkdocs.plugins.manual")


def on_files(files, config):
    notebook = files.get_file_from_path("notebook.ipynb")
    text, resources = MarkdownExporter().from_filename(notebook.abs_src_path)
    text += "\n[Download this notebook](notebook.ipynb).\n"
    contents = {"notebook.md": text, **resources["outputs"]}
    contents |= {page: (ROOT / name).read_text(encoding="utf-8") for name, page in OUTSIDE.items()}
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))
    for path in [*ROOT.glob("results/*.png"), *ROOT.glob("results/*.csv")]:
        files.append(File.generated(config, f"results/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, config, files):
    """In the manual, all pages lie in one folder."""
    markdown = re.sub(r'(\]\(|src=")(?:\.\./|docs/)', r"\1", markdown)
    for name, renamed in {**OUTSIDE, "notebook.ipynb": "notebook.md"}.items():
        if page.file.src_uri != renamed:
            markdown = markdown.replace(f"]({name}", f"]({renamed}")
    for image in re.findall(r'<img src="([^"]+)"', markdown):
        if files.get_file_from_path(image) is None:
            LOG.warning(f"{page.file.src_uri}: the image {image} is missing")
    return markdown


def on_page_content(content, page, config, files):
    def typeset(found):
        latex = re.sub(r"\\arg\b", r"\\operatorname{arg}", html.unescape(found[2]))
        mathml = convert(latex, display="block" if found[1] == "div" else "inline")
        if unknown := re.findall(r"\\[a-zA-Z]+", mathml):
            LOG.warning(f"{page.file.src_uri}: {unknown[0]} cannot be typeset, in {latex}")
        return f'<{found[1]} class="arithmatex">{mathml}</{found[1]}>'

    return EQUATION.sub(typeset, content)
