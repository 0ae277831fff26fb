"""Open every built page from disk in headless Chromium, and report what a reader would trip on."""

import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

from playwright.sync_api import Browser, Request, ViewportSize, sync_playwright

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-gpu"]
PHONE = ViewportSize(width=375, height=800)
DESKTOP = ViewportSize(width=1280, height=800)

# Runs in the page once MathJax is done. Folded parts are opened, since a reader may open them.
INSPECT = r"""async () => {
    await window.MathJax?.startup?.promise;
    document.querySelectorAll("article details").forEach(part => part.open = true);
    const all = selector => [...document.querySelectorAll(selector)];
    const brief = node => node.textContent.trim().slice(0, 60);
    const faults = [];
    for (const node of all(".math"))
        if (!node.querySelector("mjx-container")) faults.push(`untypeset maths: ${brief(node)}`);
    for (const node of all("mjx-assistive-mml :is(merror, mtext[mathcolor=red])"))
        faults.push(`bad maths: ${brief(node)}`);
    const prose = (document.querySelector("article") ?? document.body).cloneNode(true);
    prose.querySelectorAll("pre, code, script, .math").forEach(node => node.remove());
    for (const [text] of prose.textContent.matchAll(/.{0,30}(\$|\\[a-zA-Z]{2,}).{0,30}/g))
        faults.push(`untypeset maths: ${text.trim()}`);
    for (const image of all("img")) {
        await image.decode().catch(() => faults.push(`broken image: ${image.getAttribute("src")}`));
        if (image.closest("article") && (!image.alt || image.alt.endsWith(".png")))
            faults.push(`no alt text: ${image.getAttribute("src")}`);
    }
    const excess = document.documentElement.scrollWidth - document.documentElement.clientWidth;
    if (excess > 0) faults.push(`scrolls sideways by ${excess} px at phone width`);
    return [faults, all("a[href]").map(link => link.href), all("[id]").map(node => node.id)];
}"""

# Runs after INSPECT, at the width of a desktop, where nothing should need scrolling sideways.
CLIPPED = r"""() => {
    const faults = [];
    const kinds = {code: "pre", formula: "mjx-container > :first-child", table: "table"};
    for (const [kind, selector] of Object.entries(kinds))
        for (const node of document.querySelectorAll(`article :is(${selector})`)) {
            if (!node.getClientRects().length) continue;
            const {left, right} = node.getBoundingClientRect();
            let lost = kind == "formula" ? 0 : node.scrollWidth - node.clientWidth;
            for (let box = node.parentElement; box.closest("article"); box = box.parentElement) {
                if (!box.matches("article") && getComputedStyle(box).overflowX == "visible")
                    continue;
                const edge = box.getBoundingClientRect();
                lost = Math.max(lost, right - edge.right, edge.left - left);
            }
            const whole = node.closest("mjx-container") ?? node;
            const text = whole.textContent.trim().replace(/\s+/g, " ").slice(0, 60);
            if (lost > 2) faults.push(`${kind} clipped by ${Math.round(lost)} px: ${text}`);
        }
    return faults;
}"""


class Page(NamedTuple):
    faults: list[str]
    links: list[str]
    anchors: list[str]


def local(url: str) -> Path:
    return Path(url2pathname(urlsplit(url).path))


def visit(browser: Browser, path: Path) -> Page:
    faults: list[str] = []

    def failed(request: Request) -> None:
        outside = not request.url.startswith("file:")
        faults.append(f"{'outside request' if outside else 'missing file'}: {request.url}")

    with browser.new_page(viewport=PHONE) as tab:
        tab.route(re.compile("^(?!file:)"), lambda route: route.abort())
        tab.on("requestfailed", failed)
        tab.goto(path.as_uri(), timeout=120_000)
        page = Page(*tab.evaluate(INSPECT))
        tab.set_viewport_size(DESKTOP)
        page.faults.extend(tab.evaluate(CLIPPED))
    return page._replace(faults=faults + page.faults)


def check(root: Path, executable: str) -> Iterator[str]:
    """Every fault of the pages under ``root``. Links to other sites are not followed."""
    paths = [
        path
        for path in sorted(root.resolve().rglob("*.html"))
        if "_static" not in path.parts and 'http-equiv="Refresh"' not in path.read_text("utf-8")
    ]
    if not paths:
        yield f"{root} holds no page: run make book"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=QUIET)
        pages = {path: visit(browser, path) for path in paths}
    for path, page in pages.items():
        for link in dict.fromkeys(link for link in page.links if link.startswith("file:")):
            target, anchor = local(link), unquote(urlsplit(link).fragment)
            lost = anchor and target in pages and anchor not in pages[target].anchors
            if lost or not target.is_file():
                page.faults.append(f"broken link: {link.rpartition('/')[2]}")
        yield from (f"{path.relative_to(root.resolve())}: {fault}" for fault in page.faults)
    print(f"Opened {len(pages)} pages.")


def find_browser() -> str:
    executable = next(filter(None, map(shutil.which, BROWSERS)), None)
    if executable is None:
        sys.exit(f"No browser on PATH: install one of {', '.join(BROWSERS)}.")
    return executable


if __name__ == "__main__":
    sys.exit("\n".join(check(Path(sys.argv[1]), find_browser())) or 0)
