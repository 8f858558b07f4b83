"""`python -m tests.support.screenshot` runs the demo, and takes the manual's picture of it anew."""

from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.browser import browser_page
from tests.support.command import dtrs

PICTURE = Path(__file__).parents[2] / "docs/images/report.png"

if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        print(dtrs("demo", "--workspace", folder).output)
        with browser_page(1280, 728) as page:
            page.goto(Path(folder, "outputs/report.html").as_uri())
            page.wait_for_selector("#outlook .main-svg")
            page.screenshot(path=PICTURE)
