"""The grammar of the Native DICOM Model (PS3.19 A.1.6), as RELAX NG."""

from lxml import etree

_VRS = "AE AS AT CS DA DS DT FD FL IS LO LT OB OD OF OL OV OW PN SH SL SQ SS ST SV TM UC UI UL UN UR US UT UV"
_NUMBER = '<attribute name="number"><data type="positiveInteger"/></attribute>'


def _optional(names, content):
    return "".join(
        f'<optional><element name="{n}">{content}</element></optional>' for n in names.split()
    )


_NAME = _optional(
    "Alphabetic Ideographic Phonetic",
    _optional("FamilyName GivenName MiddleName NamePrefix NameSuffix", "<text/>"),
)

SCHEMA = etree.RelaxNG(
    etree.fromstring(f"""
<grammar xmlns="http://relaxng.org/ns/structure/1.0"
    ns="http://dicom.nema.org/PS3.19/models/NativeDICOM"
    datatypeLibrary="http://www.w3.org/2001/XMLSchema-datatypes">
  <start><element name="NativeDicomModel">
    <attribute name="xml:space"><value>preserve</value></attribute><ref name="attributes"/>
  </element></start>
  <define name="attributes"><zeroOrMore><element name="DicomAttribute">
    <attribute name="tag"><data type="string"><param name="pattern">[0-9A-F]{{8}}</param></data></attribute>
    <attribute name="vr"><choice>{"".join(f"<value>{vr}</value>" for vr in _VRS.split())}</choice></attribute>
    <optional><attribute name="keyword"/></optional>
    <optional><attribute name="privateCreator"/></optional>
    <optional><choice>
      <element name="BulkData"><choice><attribute name="uri"/><attribute name="uuid"/></choice></element>
      <element name="InlineBinary"><data type="base64Binary"/></element>
      <oneOrMore><element name="Value">{_NUMBER}<text/></element></oneOrMore>
      <oneOrMore><element name="Item">{_NUMBER}<ref name="attributes"/></element></oneOrMore>
      <oneOrMore><element name="PersonName">{_NUMBER}{_NAME}</element></oneOrMore>
    </choice></optional>
  </element></zeroOrMore></define>
</grammar>""")
)
