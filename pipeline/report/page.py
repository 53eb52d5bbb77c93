"""What a page is made of, and its HTML. The template escapes every string."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources

import jinja2


@dataclass(frozen=True)
class Text:
    text: str
    #: "lead", "plain", "note", "warning" or "code"
    tone: str = "plain"


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: if given, the table is folded away under these words
    folded: str = ""


@dataclass(frozen=True)
class Listing:
    """A file's text, folded away."""

    title: str
    text: str


@dataclass(frozen=True)
class Picture:
    name: str
    svg: bytes
    caption: str

    @property
    def source(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


Block = Text | Table | Listing | Picture


@dataclass(frozen=True)
class Section:
    key: str
    title: str
    blocks: Sequence[Block]


def html(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    template = (resources.files("pipeline.report") / "page.html.j2").read_text(encoding="utf-8")
    return environment.from_string(template).render(title=title, subtitle=subtitle, sections=sections)
