"""The DICOMweb service (PS3.18): its routes, their handlers, and their descriptions."""
