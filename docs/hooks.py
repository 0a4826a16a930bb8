"""For the site, follows each section of api.md with the signatures and docstrings of its names."""

import re
from typing import Any

import zonojax


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri != "api.md":
        return markdown
    left, sections = set(zonojax.__all__) - {"__version__", "plot"}, []
    for section in re.split(r"^(?=## )", markdown, flags=re.MULTILINE):
        if section.startswith("## Figures"):
            names = [f"plot.{name}" for name in zonojax.plot.__all__]
        else:
            listed = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|.*", section, re.MULTILINE)))
            names = [name for name in dict.fromkeys(listed) if name in left]
        left -= set(names)
        sections += [section, *(f"\n::: zonojax.{name}\n\n" for name in names)]
    if left:
        raise ValueError(f"api.md has no table with {sorted(left)}")
    return "".join(sections)
