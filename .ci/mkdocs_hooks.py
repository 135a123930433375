"""What the site needs beyond MkDocs: notebooks and the changelog as pages, and formulas as MathML.

Browsers typeset MathML themselves, so the site needs no script or font from the internet.
"""

import html
import json
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File

log = get_plugin_logger("hooks")  # A warning fails the strict build.

ROOT = Path(__file__).parents[1]
EXECUTED = ROOT / "build" / "notebooks"  # by ``make notebooks``
# As the extension arithmatex leaves them: a span within a line, or a div on lines of its own.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
SCRIPTS = [f"{{http://www.w3.org/1998/Math/MathML}}{name}" for name in ("msub", "msup")]
# The name of a function, such as ln or log₂. The converter leaves no space after it.
FUNCTION = re.compile(r"(?<!<msu[bp]>)<mi>[a-z]{2,}</mi>|<msub><mi>log</mi>.*?</msub>")


class NotebookPage(File):
    """It keeps the notebook's name, so that one link works both in the repository and on the site."""

    def is_documentation_page(self):
        return True


def read_cells(path):
    return json.loads(path.read_text("utf-8"))["cells"]


def cells_to_show(path):
    """The cells of the notebook's last run, with their outputs, unless it has been edited since."""
    stored = read_cells(path)
    executed = read_cells(EXECUTED / path.name) if (EXECUTED / path.name).exists() else []
    if ["".join(cell["source"]) for cell in executed] == ["".join(cell["source"]) for cell in stored]:
        return executed
    log.info(f"{path.name} is shown without outputs: `make notebooks` makes them")
    return stored


def output_as_html(output):
    data = output.get("data", {})
    if "image/png" in data:
        image = "".join(data["image/png"]).strip()
        return f'<p><img alt="The plot that the code above draws" src="data:image/png;base64,{image}"></p>'
    text = "".join(output.get("text") or data.get("text/plain", ""))
    return f'<pre class="output"><code>{html.escape(text)}</code></pre>' if text.strip() else ""


def notebook_as_markdown(path):
    blocks = []
    for cell in cells_to_show(path):
        source = "".join(cell["source"])
        blocks.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        blocks += map(output_as_html, cell.get("outputs", []))
    return "\n\n".join([*blocks, f'<a href="{path.name}" download>Download this notebook</a>'])


def on_files(files, config):
    for stored in [file for file in files if file.src_uri.endswith(".ipynb")]:
        page = NotebookPage(stored.src_uri, stored.src_dir, stored.dest_dir, stored.use_directory_urls)
        page.content_string = notebook_as_markdown(Path(stored.abs_src_path))
        files.remove(stored)
        files.append(page)
    changelog = (ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "changelog.md", content=changelog))


def on_page_content(content, page, **_):
    def typeset(match):
        tag, latex = match[1], html.unescape(match[2])
        mathml = convert(latex, display="inline" if tag == "span" else "block")
        mathml = FUNCTION.sub(r'\g<0><mspace width="0.17em"/>', mathml)
        for command in re.findall(r"\\[a-zA-Z]+", mathml):
            log.warning(f"{page.file.src_uri}: {command} cannot be typeset, in {latex}")
        # Given more than a base and a script, a browser draws them all in one line.
        if any(len(node) != 2 for node in ElementTree.fromstring(mathml).iter() if node.tag in SCRIPTS):
            log.warning(f"{page.file.src_uri}: put braces around the base of each script in {latex}")
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)


def on_post_build(config):
    """Put each notebook beside its page, for the link that downloads it."""
    for path in Path(config.docs_dir).rglob("*.ipynb"):
        shutil.copyfile(path, config.site_dir / path.relative_to(config.docs_dir))
