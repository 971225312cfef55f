"""Working the marking page as a user does."""

import conformal_reg as cr


def visit(tab, path):
    tab.goto(path.as_uri())
    settle(tab)


def settle(tab):
    """Wait until the picture is there."""
    tab.locator("#facts", has_text="loading").wait_for(state="detached")


def on_screen(tab, point):
    """Where the page shows a pixel. test_mark.py checks this against the screen's colours."""
    frame, (x, y) = tab.locator("#view").bounding_box(), tab.evaluate("onScreen", list(point))
    return frame["x"] + x, frame["y"] + y


def click(tab, *points):
    for point in points:
        tab.mouse.click(*on_screen(tab, point))


def drag(tab, start, end):
    tab.mouse.move(*start)
    tab.mouse.down()
    tab.mouse.move(*end, steps=4)
    tab.mouse.up()


def download(tab, kind="csv"):
    with tab.expect_download() as saved:
        tab.click(f"#{kind}")
    return saved.value.path()


def records(tab, kind="csv"):
    return cr.read_landmarks(download(tab, kind))
