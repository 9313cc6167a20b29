"""The target's web pages, for analysts and admins."""

from fedsitl.node.pages import Look

MENU = {"Result": "/results/latest", "Network": "/network", "History": "/history"}
MENU |= {"Patient": "/results/latest/predict"}


def look(center: str) -> Look:
    return Look("fedsitl_target", center, MENU, ("admin", "analyst"))
