"""One model of a search (PS3.18 10.6), so that every archive gives the same results."""

from gateway.dicom.query.keys import Key
from gateway.dicom.query.levels import Level
from gateway.dicom.query.model import Query

__all__ = ["Key", "Level", "Query"]
