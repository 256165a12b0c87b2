"""`pull` and `warm`: clients of a DICOMweb service, which may be a gateway in this process."""
