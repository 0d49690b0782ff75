"""Redraw the manual's plots from its own snippets: python -m tests.docs.figures"""

import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.docs.test_snippets import PAGES, ROOT, failures

if __name__ == "__main__":
    with TemporaryDirectory() as folder, chdir(folder):
        for page in PAGES:
            failures(page.read_text(encoding="utf-8"), str(page))
        for image in sorted(Path(folder).glob("*.png")):
            print(shutil.copy(image, ROOT / "docs" / "images"))
