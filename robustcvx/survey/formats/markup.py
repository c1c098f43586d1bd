"""XML as a small tree with line numbers. Entities are refused and nothing is fetched."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass, field
from xml.parsers.expat import ErrorString

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from robustcvx.errors import InputError

_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
_ENCODING = re.compile(rb"""\A\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
# With an external DTD, the parser would drop an unknown entity from an attribute in silence.
_ENTITY_IN_ATTRIBUTE = re.compile(r"""=\s*["'][^"'<&]*&(?!amp;|lt;|gt;|quot;|apos;)\w+;""")
_NO_ENTITIES = "XML entities are not read; write their values out in the file"


@dataclass(slots=True)
class Element:
    """An element under its local name, with trimmed attribute values. Empty ones are absent."""

    tag: str
    attributes: dict[str, str]
    line: int
    children: list[Element] = field(default_factory=list)
    chunks: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.chunks)


class _Builder:
    def __init__(self) -> None:
        self.open = [Element("", {}, 0)]
        self.parser = DefusedXMLParser(target=self)

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        trimmed = {k: text for k, v in attributes.items() if k[0] != "{" and (text := v.strip())}
        element = Element(tag.rpartition("}")[2], trimmed, self.parser.parser.CurrentLineNumber)
        self.open[-1].children.append(element)
        self.open.append(element)

    def end(self, tag: str) -> None:
        self.open.pop()

    def data(self, text: str) -> None:
        self.open[-1].chunks.append(text)

    def close(self) -> Element:
        return self.open[0].children[0]


def parse(content: bytes) -> Element:
    """The root element of a document."""
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), _decode(content))
    builder = _Builder()
    try:
        builder.parser.feed(text.rstrip("\x1a\0"))
        root: Element = builder.parser.close()
    except DefusedXmlException:
        raise InputError(_NO_ENTITIES) from None
    except ParseError as error:
        cause = ErrorString(error.code)
        raise InputError(f"line {error.position[0]}: not well-formed XML ({cause})") from None
    if "&" in text and _ENTITY_IN_ATTRIBUTE.search(re.sub(r"(?s)<!--.*?-->", "", text)):
        raise InputError(_NO_ENTITIES)
    return root


def looks_like_xml(content: bytes) -> bool:
    """Whether the first character that is not blank is "<", in any encoding."""
    return content[:4096].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")


def _decode(content: bytes) -> str:
    if content.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    elif content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    elif declared := _ENCODING.match(content):
        # Gama spells the Windows code pages cp-1250 and cp-1251.
        encoding = declared[1].decode().lower().replace("cp-", "cp")
    else:
        encoding = "utf-8"
    try:
        return content.decode(encoding)
    except LookupError:
        raise InputError(f"the declared encoding {encoding!r} is unknown") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"line {line}: the text is not {encoding}; save it as UTF-8, or name its encoding "
            'in the first line, as in <?xml version="1.0" encoding="windows-1250"?>'
        ) from None
