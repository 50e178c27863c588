"""Hooks for MkDocs: the notebooks and recipes become pages, and the reference lists every public name."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

import nwb_mixdpfa as mx

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add each notebook with the outputs that it has stored, and what a reader needs to run it."""

    def add(path: str, content: str | bytes) -> None:
        files.append(File.generated(config, path, content=content))

    for notebook in sorted(ROOT.glob("tutorials/*.ipynb")):
        text, made = MarkdownExporter().from_filename(notebook, {"unique_key": notebook.stem})
        add(
            f"tutorials/{notebook.stem}.md",
            f"{text}\n\n[Download this notebook]({notebook.name})\n".replace("../docs/", "../"),
        )
        for name, picture in made["outputs"].items():
            add(f"tutorials/{name}", picture)
    recipes = [
        f"## {path.name}\n\n```python\n{path.read_text('utf-8')}```\n" for path in sorted(ROOT.glob("loaders/*.py"))
    ]
    add("recipes.md", "\n".join(["# Loading recipes\n", *recipes]))
    for path in [*ROOT.glob("tutorials/*.ipynb"), *ROOT.glob("tutorials/*.py")]:
        add(f"tutorials/{path.name}", path.read_bytes())
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Fill in the public names, which are imported too late to be seen, and point links at the generated pages."""
    entries = [
        f"::: nwb_mixdpfa.{home}.{name}\n    options: {{show_root_heading: true, show_root_toc_entry: true}}\n"
        for name, home in mx._HOMES.items()
        if name != "plot"
    ]
    markdown = markdown.replace("<!-- every public name -->", "\n".join(entries))
    markdown = markdown.replace(' class="dataframe"', "")  # the theme styles only tables that have no class
    markdown = markdown.replace("](../loaders)", "](recipes.md)")
    for notebook in ROOT.glob("tutorials/*.ipynb"):
        markdown = markdown.replace(f"](../tutorials/{notebook.name})", f"](tutorials/{notebook.stem}.md)")
    return markdown
