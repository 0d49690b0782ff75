"""The README's links lead somewhere, and each image is shown. Sphinx checks the manual's links."""

import re

from tests.docs.test_snippets import PAGES, ROOT


def targets(page):
    found = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    return {(page.parent / target).resolve() for target in found}


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    readme, *manual = PAGES
    assert [path for path in targets(readme) if not path.exists()] == []
    assert [page.name for page in manual if page.resolve() not in targets(readme)] == []


def test_every_image_is_shown():
    shown = set().union(*map(targets, PAGES))
    images = (ROOT / "docs" / "images").iterdir()
    assert [image.name for image in images if image.resolve() not in shown] == []
