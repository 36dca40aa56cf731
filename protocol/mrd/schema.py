"""Headers for the files that we write, which strict readers must accept whatever the source's header was."""

import warnings
from typing import Any

from protocol.header import ScanHeader
from protocol.mrd import xml


def valid_header(header: ScanHeader) -> str:
    """XML that follows MRD's schema. Each section of the original is kept, unless it breaks the schema."""
    generated = xml.format_header(header.model_copy(update={"mrd_xml": None}))
    if header.mrd_xml is None:
        return generated
    with warnings.catch_warnings():  # importing the package changes the process's warning filters
        import ismrmrd.xsd
    from xsdata.formats.dataclass.parsers import XmlParser
    from xsdata.formats.dataclass.parsers.config import ParserConfig

    def parsed(text: str) -> Any:
        # The package's own parser only warns of a value of the wrong type, and quotes the value.
        strict = XmlParser(config=ParserConfig(fail_on_unknown_properties=True, fail_on_converter_warnings=True))
        try:
            return strict.from_string(text, ismrmrd.xsd.ismrmrdHeader)
        except (TypeError, ValueError):
            return None

    sections = xml.header_sections(generated)
    for name, elements in xml.header_sections(header.mrd_xml).items():
        if parsed(xml.join_sections(sections | {name: elements})):
            sections[name] = elements
    document = parsed(xml.join_sections(sections))
    return ismrmrd.xsd.ToXML(document, encoding="utf-8") if document else generated
