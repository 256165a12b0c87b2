"""An archive that is a PACS, reached by DIMSE, with a cache on disk.

`query` asks the PACS what it holds, `retrieve` fetches it, and `cache` keeps it.
`docs/architecture.md` follows one retrieve through them, file by file.
"""

from gateway.archive.pacs.archive import PacsArchive

__all__ = ["PacsArchive"]
