"""Builds the manual as a site, in `build/site`: `make docs`.

The pages are the repository's own Markdown. This copies them to one folder, writes the reference beside them, and
lets Zensical build that. A broken link fails the build.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import reference

ROOT = Path(__file__).parents[1]
BUILD = ROOT / "build"
PAGES = BUILD / "pages"
# Pages outside `docs/`, and their names on the site.
MOVED = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "examples/quickstart.ipynb": "notebook.md",
}


def relinked(text: str) -> str:
    """A page whose links hold when all pages are in one folder."""
    text = re.sub(r'(\]\(|src=")(?:docs/|\.\./)', r"\1", text)
    for source, name in MOVED.items():
        text = text.replace(f"]({source}", f"]({name}")
    return text


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES)
    shutil.copytree(ROOT / "site_tools/assets", PAGES / "assets")
    for source, name in MOVED.items():
        path = ROOT / source
        text = reference.notebook_page(path) if path.suffix == ".ipynb" else path.read_text(encoding="utf-8")
        (PAGES / name).write_text(text, encoding="utf-8")
    for page in PAGES.glob("*.md"):
        page.write_text(relinked(page.read_text(encoding="utf-8")), encoding="utf-8")
    for name, text in reference.pages().items():
        (PAGES / name).write_text(text, encoding="utf-8")
    subprocess.run([sys.executable, "-m", "zensical", "build", "--strict", "--clean"], cwd=ROOT, check=True)
    print("Open build/site/index.html. For its search, run: python -m http.server -d build/site -b 127.0.0.1")


if __name__ == "__main__":
    main()
