"""MkDocs hooks that let the site follow the repository, so that a new page needs no settings."""

import re
from pathlib import Path


def on_config(config):
    """Order the navigation as the README's table does, and put any other pages last."""
    docs = Path(config.docs_dir)
    readme = (docs.parent / "README.md").read_text("utf-8")
    table = "\n".join(line for line in readme.splitlines() if line.startswith("| ["))
    listed = re.findall(r"\]\(docs/([\w-]+\.md)\)", table)
    others = sorted(page.name for page in docs.glob("*.md"))
    config.nav = list(dict.fromkeys(["index.md", *listed, *others]))


def on_page_markdown(markdown, config, **_):
    """Keep only the text of a link to a file that is in the repository but not on the site."""

    def unlink(link):
        return link[1] if Path(config.docs_dir, link[2]).exists() else link[0]

    return re.sub(r"\[([^\]]+)\]\((\.\./[^)#]*)[^)]*\)", unlink, markdown)
