"""An archive that is a PACS, reached by DIMSE, with a cache on disk.

    archive → gathering → dispatcher → retriever → client → PACS
                  ↑                                           │
                cache  ←  arrival  ←  spool  ←  intake  ←─────┘

A request is a `Gathering`: it reads from the `Cache`, orders what is missing from the
`Dispatcher`, and asks the `Census` whether it has everything. Searches go through `Finder`.
"""

from gateway.archive.pacs.archive import PacsArchive

__all__ = ["PacsArchive"]
